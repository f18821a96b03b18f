//! Bounds on connections, sessions and the memory that they hold.

use std::time::Duration;

use helixfs_wire::limits::{FRAME, TRANSFER};

/// The memory that the paths and steps of one native request take once they are decoded.
pub const UNPACKED_BYTES: usize = 12 << 20;
/// Connections that one listener serves at once.
pub const CONNECTIONS: usize = 4096;
/// Requests that one connection has in flight before the server stops reading from it.
pub const REQUESTS_IN_FLIGHT: usize = 256;
/// Bytes in one connection's running requests and unsent replies before the server stops reading from it.
pub const BYTES_IN_FLIGHT: usize = 16 << 20;
/// The memory for requests and replies that each connection has to itself.
pub const BASELINE_BYTES: usize = 64 << 10;
/// What a process lends beyond that: to authenticated mounts, to authenticated native clients, and to all others.
pub const MOUNTS_BUFFER_BYTES: usize = 512 << 20;
pub const NATIVE_BUFFER_BYTES: usize = 256 << 20;
pub const UNAUTHENTICATED_BUFFER_BYTES: usize = 64 << 20;
/// One source may borrow at most one part in this many of each pool.
pub const BUFFER_SHARES: usize = 4;
/// A peer that owes bytes, and moves fewer than these in this time, has stalled.
pub const STALL_BYTES: usize = 64 << 10;
pub const STALL_TIME: Duration = Duration::from_secs(2);
/// What a process keeps for its clients between their requests: fids, answers and the like.
pub const TABLE_BYTES: usize = 512 << 20;
/// What a native session may keep without taking from those.
pub const SESSION_BASELINE_BYTES: usize = 16 << 10;
/// A native client's calls in flight, and their bytes. Both are within a connection's bounds, so that only a lack of
/// memory can stop the server from reading the heartbeats that renew the lease.
pub const CALLS: u8 = 240;
pub const CALL_BYTES: usize = 12 << 20;
/// Native clients that one listener keeps an agent for, whether connected or within their lease.
pub const SESSIONS: usize = 2 * CONNECTIONS;
/// Volumes that one connection is listed as using.
pub const LISTED_USES: usize = 64;

// A request that cost more than a share could never start.
const _: () = assert!(UNPACKED_BYTES + FRAME + TRANSFER < UNAUTHENTICATED_BUFFER_BYTES / BUFFER_SHARES);
