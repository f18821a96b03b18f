//! What a volume says of the data that it has moved to its archive.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ArchiveState {
    /// The folder of the archive that holds this volume's objects.
    pub folder: String,
    pub limit_bytes: u64,
    /// The size of the volume's local data files, including cached copies of archived data.
    pub local_bytes: u64,
    pub archived_bytes: u64,
    /// Why the archive could not be used, when it was last tried.
    pub failure: Option<String>,
}

/// Where the bytes of a file are. Holes count nowhere.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Residency {
    pub local_bytes: u64,
    /// In the archive, and on the disk too until that needs the room.
    pub cached_bytes: u64,
    /// In the archive alone.
    pub archived_bytes: u64,
    /// The file, or a folder above it, is pinned.
    pub is_pinned: bool,
}
