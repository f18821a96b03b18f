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

/// The longest that one request to S3 takes, and for how long and how often one that fails is tried again.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);
pub const RETRY_TIMEOUT: Duration = Duration::from_secs(30);
pub const RETRIES: usize = 6;
