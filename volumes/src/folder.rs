//! The lock on the folder of a volume or a server.

use std::path::Path;
use std::sync::Arc;

use helixfs_store::disk::{Disk, HostDisk};
use helixfs_wire::{Error, Result};

/// Makes the folder if it is missing. It stays locked until the disk is dropped or released.
pub fn lock_folder(folder: &Path) -> Result<Arc<dyn Disk>> {
    Ok(Arc::new(HostDisk::open(folder).map_err(|error| Error::Invalid(error.to_string()))?))
}
