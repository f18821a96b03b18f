//! The bounds of a gateway's frames and tables.

use std::time::Duration;

use helixfs_protocol::limits::TRANSFER;

/// Bytes in an RPC record: a transfer, with room for credentials and arguments.
pub const RPC_RECORD: usize = TRANSFER + 4096;
/// Replies kept for retransmissions, of writes and as many of other calls, and for how long.
pub const CACHED_REPLIES: usize = 32 << 10;
pub const CACHED_REPLY_LIFETIME: Duration = Duration::from_secs(300);

/// The smallest and largest 9P message size. The largest holds a whole transfer and its header.
pub const MIN_MSIZE: u32 = 4096;
pub const MAX_MSIZE: u32 = TRANSFER as u32 + rs9p::IOHDRSZ;
/// Fids of one connection. With `cache=loose`, Linux keeps one for every name that it remembers.
pub const FIDS: usize = 1 << 18;
/// Fids of one connection that hold an extended attribute in memory.
pub const XATTR_FIDS: usize = 256;
/// Names in one Twalk, which the protocol fixes.
pub const WALK_NAMES: usize = 16;
/// Renames of one connection that its older fids can follow.
pub const REMEMBERED_RENAMES: usize = 1024;
