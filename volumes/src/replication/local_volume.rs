//! What replication needs of an open volume, which is a layer above it.

use std::sync::Arc;

use helixfs_store::disk::Disk;
use helixfs_store::{Store, Tuning};
use helixfs_wire::{CheckOptions, CheckState, PlainName, Result, VolumeId};

use super::state::Replication;
use crate::maintenance::{Checks, Maintenance};

/// Opens a folder as a volume of its server.
pub type Install = Arc<dyn Fn(&PlainName) + Send + Sync>;

pub trait LocalVolume: Send + Sync + Sized + 'static {
    /// Opens a mirror's folder. It serves reads while it has a lease, and takes changes only from its primary.
    fn open_copy(disk: Arc<dyn Disk>, tuning: Tuning, checks: Arc<Checks>) -> Result<Self>;
    fn id(&self) -> VolumeId;
    fn store(&self) -> &Store;
    fn maintenance(&self) -> &Maintenance;
    fn replication(&self) -> &Replication;
    fn start_check(&self, options: CheckOptions) -> Result<CheckState>;
    /// Stops for good, and makes its clients look for the volume again.
    fn leave(&self);

    fn term(&self) -> Result<u64> {
        Ok(self.store().read(|index| index.term_state())?.term)
    }

    /// Whether another server may be the primary, so that clients should look there.
    fn lacks_lease(&self) -> bool {
        let role = self.replication().role();
        !role.has_stepped_down() && role.lapse().is_some()
    }
}
