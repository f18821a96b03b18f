//! The sizes of objects, and the bounds of what is held in memory.

use std::time::Duration;

/// File data in one object, and records in one, before compression.
pub const PACK_BYTES: usize = 8 << 20;
pub const CHUNK_BYTES: usize = 4 << 20;
/// The largest object is a manifest, which takes about 50 bytes for each pack.
pub const OBJECT_BYTES: u64 = 256 << 20;
pub const TRANSFERS_IN_FLIGHT: usize = 4;
/// Layers of records that a restore reads side by side.
pub const LAYERS: usize = 16;

/// A backup that has saved no progress for this long is given up, and a prune removes what it sent.
pub const UNFINISHED_LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// Attempts to hold commits across volumes back on all of them at once.
pub const CUTS: usize = 3;

/// Packs that each backup reads back, of those that it builds on.
pub const SAMPLED_PACKS: usize = 4;

/// For how long a request to S3 that fails is tried again, and the longest pause between attempts.
pub const RETRY_TIMEOUT: Duration = Duration::from_secs(30);
pub const RETRY_PAUSE: Duration = Duration::from_secs(4);
/// How long S3 may be silent before a request is sent again.
pub const SILENCE: Duration = Duration::from_secs(20);
/// An upload also gets the time that it takes at this rate, in bytes a second. Each one that is cut off halves the rate.
pub const UPLOAD_RATE: u64 = 256 << 10;
pub const UPLOAD_TIMEOUTS: u32 = 5;
