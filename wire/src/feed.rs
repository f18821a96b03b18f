//! The stream of changes from which backups and mirrors are made.

use std::fmt;

use serde::{Deserialize, Serialize};

/// One state in a volume's history. Feeds run between points and not snapshots, because grants, users and forks are in
/// no snapshot, and a mirror would need one every second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Point {
    /// Tells apart histories that have parted, as after a restore.
    pub run: [u8; 8],
    /// The end of the log, and the end of the data that has been moved to the archive.
    pub log: u64,
    pub cold: u64,
}

/// Blocks that lie together. Within one history, an address never holds other bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Extent {
    pub family: u64,
    pub address: u64,
    pub length: u32,
    pub checksum: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FeedKind {
    /// It keeps the others' numbers, and means the same as `Whole`.
    Unused,
    Whole,
    /// Whole, while no commit across volumes is in doubt. New ones wait for [`EndCut`](crate::op::EndCut).
    Cut,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FeedInfo {
    /// The state that the feed leads to.
    pub point: Point,
    /// The point that was named lies in this history, so its blocks need not be fetched again.
    pub continues: bool,
    /// Always set: a feed has every record.
    pub is_whole: bool,
    pub keys: VolumeKeys,
}

/// Whoever has these can act as the volume, and make any of its tokens. They are never printed.
#[derive(Clone, Serialize, Deserialize)]
pub struct VolumeKeys(pub Vec<u8>);

impl fmt::Debug for VolumeKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
