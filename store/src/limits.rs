//! The bounds of the log and the index, and the sizes at which their work falls due.

use std::time::Duration;

/// Log bytes held in memory before changes wait.
pub(crate) const UNWRITTEN_BYTES: u64 = 16 << 20;
/// Log bytes not yet synced before changes wait. The first sync that a client waits for may have this much ahead of it.
/// A mirror that is in sync may lack a segment more.
pub(crate) const UNSYNCED_BYTES: u64 = 32 << 20;
/// Log bytes in memory at which they are written though nobody waits for them.
pub(crate) const WRITE_BEHIND_BYTES: u64 = 256 << 10;
/// Log bytes written at which they are synced though nobody waits, to keep the disk busy.
pub(crate) const SYNC_BEHIND_BYTES: u64 = 8 << 20;
/// After a sync of less than `SMALL_SYNC_BYTES`, zeros are written up to the next multiple of `ZEROED_BYTES`.
pub(crate) const SMALL_SYNC_BYTES: u64 = 64 << 10;
pub(crate) const ZEROED_BYTES: usize = 256 << 10;

/// Object ids passed over at every start. A crash can lose no more than these, because making an
/// object logs more than 64 bytes, and no release has left more than 128 MiB unsynced.
pub const SKIPPED_IDS: u64 = (128 << 20) / 64;

/// Log bytes after which a checkpoint is due. It bounds the replay on start.
pub const CHECKPOINT_LOG_BYTES: u64 = 256 << 20;

/// How many times [`Tuning::overlay_bytes`] the overlay may hold while checkpoints cost more than they take in.
pub(crate) const OVERLAY_GROWTH: usize = 4;

pub(crate) const DECODED_RECORDS: usize = 4096;

/// Segments that a copy writes to before it syncs and closes them.
pub(crate) const UNSYNCED_SEGMENTS: usize = 8;
/// How long requests wait for a disk that has no room at all for the log, not even in the reserve.
pub(crate) const STARVATION: Duration = Duration::from_secs(10);
/// Disk space set aside so that deleting works when another program has filled the disk.
pub const RESERVE_BYTES: u64 = 96 << 20;

/// Runs that a volume remembers. A backup from before the oldest cannot be the base of an incremental one.
pub(crate) const RUNS: usize = 256;

/// Families with bad blocks that wait to be healed.
pub(crate) const SUSPECTS: usize = 1024;

/// How long an object that the archive has lost is not asked for again.
pub(crate) const ARCHIVE_LOSS_LIFETIME: Duration = Duration::from_secs(30);

/// Sizes that may differ from one run to the next without changing the format.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    pub segment_bytes: u32,
    /// Index changes in memory at which a checkpoint is due. At a quarter more, changes wait.
    pub overlay_bytes: usize,
    pub index_cache_bytes: usize,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { segment_bytes: 32 << 20, overlay_bytes: 16 << 20, index_cache_bytes: 48 << 20 }
    }
}
