//! The bounds of a gateway's frames and tables.

use std::time::Duration;

use helixfs_wire::limits::TRANSFER;

/// How long one request waits in a volume for a lock. NFS then tells its client to retry, and 9P checks for a flush.
pub const LOCK_TIMEOUT: Duration = Duration::from_millis(500);
/// An NFS call of more bytes waits less, as a few of them fill a connection that others share.
pub const BULKY_CALL: usize = 32 << 10;
pub const BULKY_LOCK_TIMEOUT: Duration = Duration::from_millis(10);
/// Volumes that are being looked for, how long a request waits for that, and how long a failure is cached.
pub const SEARCHES: usize = 256;
pub const SEARCH_TIMEOUT: Duration = Duration::from_secs(2);
pub const FAILED_SEARCH_LIFETIME: Duration = Duration::from_millis(500);
/// Members of bundles whose last attributes are kept, for while their volumes are down.
pub const MEMBERS: usize = 4096;
/// Tickets that are remembered for one client, and for how long an NFSv4 client may look one up again.
pub const REDEEMED_TICKETS: usize = 16;
pub const TICKET_LOOKUPS: Duration = Duration::from_secs(30);
/// Transactions in doubt whose decisions are being fetched.
pub const RELAYED_DECISIONS: usize = 256;

/// Bytes in an RPC record: a transfer, with room for credentials and arguments.
pub const RPC_RECORD: usize = TRANSFER + 4096;
pub const RPC_FRAGMENTS: usize = 4096;
/// Replies kept for retransmissions, of writes and as many of other calls, and for how long.
pub const CACHED_REPLIES: usize = 32 << 10;
pub const CACHED_REPLY_LIFETIME: Duration = Duration::from_secs(300);
/// Calls on the in-doubt list, and how long each waits for its retry. Linux retries within 15 s.
pub const IN_DOUBT_CALLS: usize = 8192;
pub const IN_DOUBT_LIFETIME: Duration = Duration::from_secs(20);

/// Operations in one NFSv4 COMPOUND, and state ids in one TEST_STATEID.
pub const OPERATIONS: u32 = 64;
pub const TESTED_STATES: u32 = 256;
/// Slots of one session, and the reply that each can keep.
pub const SLOTS: u32 = 128;
pub const SLOT_REPLY_BYTES: u32 = 2048;
/// Connections that a session remembers. Using it binds another.
pub const SESSION_CONNECTIONS: usize = 32;
/// Clients that have shown no capability. A further one evicts the oldest of the source that has the most.
pub const UNAUTHENTICATED_CLIENTS: usize = 1024;
/// The memory that each of those may keep. Any other client is charged at least as much.
pub const CLIENT_BYTES: usize = 48 << 10;
/// The charge for a session besides its slots, a state id besides its owner's name, and a volume with open files.
pub const SESSION_BYTES: usize = 4096;
pub const STATE_BYTES: usize = 640;
pub const VOLUME_LEASE_BYTES: usize = 4096;
/// The latest owners of one client that are remembered to have lost their locks.
pub const LOST_LOCK_OWNERS: usize = 1024;
/// A lease is counted in at least this many ticks.
pub const LEASE_TICKS: u32 = 20;
/// The memory of all clients whose leases have expired. Beyond it the largest end, and of equals the longest silent.
pub const EXPIRED_CLIENT_BYTES: usize = 32 << 20;
/// How long a volume keeps a client's locks without word from this gateway. An idle Linux client takes two thirds of a
/// lease to notice a restart, so the gateway may be down for two.
pub const LEASES_PER_TERM: u32 = 3;
/// A client's lease at a volume is renewed at each heartbeat, and given up after this many with nothing open.
pub const IDLE_HEARTBEATS: u32 = 4;

pub fn renewal_period(lease: Duration) -> Duration {
    (lease / 4).min(Duration::from_secs(5))
}

/// The smallest and largest 9P message size. The largest holds a whole transfer and its header.
pub const MIN_MSIZE: u32 = 4096;
pub const MAX_MSIZE: u32 = TRANSFER as u32 + rs9p::IOHDRSZ;
/// Fids of one connection. With `cache=loose`, Linux keeps one for every name that it remembers.
pub const FIDS: usize = 1 << 18;
/// The memory that each fid is charged. Fids are charged by the batch, and a part of a batch is free.
pub const FID_BYTES: usize = 512;
pub const FID_BATCH: usize = 64;
/// The earlier sizes of one file at which a write may still be an append.
pub const EARLIER_SIZES: usize = 1024;
/// Tags below this are watched for their reuse.
pub const WATCHED_TAGS: usize = 256;
/// Names that are to be opened again, how long that may take, and how long they stay spared after it.
pub const REOPENED_NAMES: usize = 1024;
pub const REOPEN_TIMEOUT: Duration = Duration::from_secs(60);
pub const REOPEN_MARGIN: Duration = Duration::from_secs(2);
/// Volumes that one connection has an agent at.
pub const CHANNELS: usize = 1024;
/// The charge for each channel but the first. Most of it is a TLS connection's buffers.
pub const CHANNEL_BYTES: usize = 128 << 10;
/// Fids of one connection that hold an extended attribute in memory.
pub const XATTR_FIDS: usize = 256;
/// Names in one Twalk, which the protocol fixes.
pub const WALK_NAMES: usize = 16;
/// Renames of one connection that its older fids can follow.
pub const REMEMBERED_RENAMES: usize = 1024;
pub const RENAME_BYTES: usize = 768;
pub const RENAME_BATCH: usize = 16;
/// Objects with changes that a session does not know to be stable. At this many, it syncs.
pub const UNSYNCED_OBJECTS: usize = 1 << 14;
pub const UNSYNCED_ENTRY_BYTES: usize = 32;
pub const UNSYNCED_BATCH: usize = 256;
/// Between the attempts of a request that waits, and of a close.
pub const RETRY_PAUSE: Duration = Duration::from_millis(20);
pub const CLOSE_PAUSE: Duration = Duration::from_secs(1);
