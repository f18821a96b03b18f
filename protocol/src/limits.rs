//! Bounds that both sides of the interface rely on.

use std::time::Duration;

/// Bytes in one name.
pub const NAME_LENGTH: usize = 255;
/// Bytes in a symbolic link's target.
pub const LINK_TARGET_LENGTH: usize = 4095;
/// Names in one path, and directories above any one object.
pub const PATH_DEPTH: usize = 4096;
/// Names of one file.
pub const HARD_LINKS: u32 = 65_000;
/// Bytes in one file.
pub const FILE_SIZE: u64 = i64::MAX as u64;
/// Bytes in one read or write.
pub const TRANSFER: usize = 1 << 20;
/// Entries in one page of a listing.
pub const LISTING_PAGE: usize = 1024;
/// Bytes in the value of an extended attribute.
pub const XATTR_VALUE: usize = 64 << 10;
/// Bytes in a grant's label.
pub const LABEL_LENGTH: usize = 200;
/// Client networks in one grant.
pub const GRANT_NETWORKS: usize = 32;
/// Bytes in the name of a user or a volume.
pub const PLAIN_NAME_LENGTH: usize = 160;
pub const PASSWORD_LENGTH: usize = 1024;
/// Groups of one caller.
pub const GROUPS: usize = 256;
/// Requests of one agent that wait for a lock or a notice. Further ones are answered at once, so
/// that there is always room on a connection for the request that would end the wait.
pub const WAITERS_PER_AGENT: usize = 128;
/// The longest that a silent tenant keeps its openings.
pub const TERM: Duration = Duration::from_secs(3 * 86_400);
/// Steps in one volume's part of a commit, and volumes in one commit.
pub const STEPS: usize = 8192;
pub const PARTIES: usize = 256;
/// Members of a bundle, and the bytes of their names, tokens and addresses.
pub const MEMBERS: usize = 256;
pub const BUNDLE_BYTES: usize = 128 << 10;
/// Bytes in the hint of where a volume is.
pub const ADDRESS_LENGTH: usize = 261;

/// Bytes in one frame of the native transport: a transfer, or a page of long names and paths.
pub(crate) const FRAME: usize = 2 << 20;
/// Bytes in the steps of a file set, which leaves room in a frame for the rest of the request.
pub(crate) const STEP_BYTES: usize = FRAME - (128 << 10);
/// The memory that the paths and steps of one native request take once they are decoded.
pub(crate) const UNPACKED_BYTES: usize = 12 << 20;
/// Connections that one listener serves at once.
pub(crate) const CONNECTIONS: usize = 4096;
/// Requests that one connection has in flight before the server stops reading from it.
pub(crate) const REQUESTS_IN_FLIGHT: usize = 256;
/// Bytes that one connection's running requests and unsent replies hold before the same.
pub(crate) const BYTES_IN_FLIGHT: usize = 16 << 20;
/// The memory for requests and replies that each connection has to itself.
pub(crate) const BASELINE_BYTES: usize = 64 << 10;
/// What a process lends beyond that: to mounts and to native clients that have shown a capability, and to others.
pub(crate) const MOUNTS_BUFFER_BYTES: usize = 512 << 20;
pub(crate) const NATIVE_BUFFER_BYTES: usize = 256 << 20;
pub(crate) const STRANGERS_BUFFER_BYTES: usize = 64 << 20;
/// One source may borrow one such part of each.
pub(crate) const BUFFER_SHARES: usize = 4;
/// A peer that owes bytes, and moves fewer than these in this time, has stalled.
pub(crate) const STALL_BYTES: usize = 64 << 10;
pub(crate) const STALL_TIME: Duration = Duration::from_secs(2);
/// What a process keeps for its clients between their requests: fids, answers and the like.
pub(crate) const TABLE_BYTES: usize = 512 << 20;
/// What a native session may keep without taking from those.
pub(crate) const SESSION_BASELINE_BYTES: usize = 16 << 10;
/// A native client's calls in flight, and their bytes. Both are within a connection's bounds, so
/// that only a lack of memory can stop the server from reading the beats that renew the lease.
pub(crate) const CALLS: u8 = 240;
pub(crate) const CALL_BYTES: usize = 12 << 20;
/// Native clients that one listener keeps an agent for, whether connected or within their lease.
pub(crate) const SESSIONS: usize = 2 * CONNECTIONS;

// A request that cost more than a share could never start.
const _: () = assert!(UNPACKED_BYTES + FRAME + TRANSFER < STRANGERS_BUFFER_BYTES / BUFFER_SHARES);
/// Volumes that one connection is listed as using.
pub(crate) const LISTED_USES: usize = 64;
