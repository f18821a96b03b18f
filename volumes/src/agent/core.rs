//! The parts of an open volume.

use std::sync::Arc;

use helixfs_store::Store;
use helixfs_wire::{CheckOptions, CheckState, Finding, Health, Result, WriteEpoch};

use super::status::Status;
use crate::access::Authority;
use crate::commits::Commits;
use crate::maintenance::{Maintenance, Progress, Tier};
use crate::open_state::OpenState;
use crate::replication::Replication;

/// What the agents and the background threads of one volume share. Each part guards its own state.
pub struct Core {
    pub store: Store,
    pub authority: Authority,
    pub open: OpenState,
    pub commits: Commits,
    pub maintenance: Maintenance,
    pub tier: Tier,
    pub replication: Replication,
    pub status: Status,
    /// New at each start, so that clients know when unstable writes may have been lost.
    pub write_epoch: WriteEpoch,
}

impl Core {
    /// Does one round of reclaiming, and says whether another would find more to do.
    pub fn reclaim(&self) -> bool {
        self.replication.give_up_on_silent_mirrors(&self.store);
        self.maintenance.round(&self.store, &self.authority, &self.open)
    }

    pub fn health(&self) -> Result<Health> {
        let (archive, mirrors) = (self.tier.state(&self.store)?, self.replication.mirrors(&self.store));
        Ok(Health { archive, mirrors, ..self.maintenance.health(&self.store) })
    }

    pub fn check(&self, progress: &Progress<'_>) -> Result<Vec<Finding>> {
        self.maintenance.check(&self.store, &self.authority, progress)
    }

    pub fn start_check(self: &Arc<Self>, options: CheckOptions) -> Result<CheckState> {
        let core = Arc::clone(self);
        self.maintenance.checks().start(options, move |progress| core.check(progress))
    }
}
