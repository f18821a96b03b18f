//! The bounds of a volume's queues and tables, and the sizes at which its work falls due.

use std::time::Duration;

use helixfs_store::format::MirrorRecord;

/// How often the log is synced and its high-water mark moved, whatever else happens.
pub const SYNC_INTERVAL: Duration = Duration::from_millis(400);

/// How long a change stays out of the index file, unless checkpoints are costly and changes keep coming.
pub const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(5);
pub const RECLAIM_INTERVAL: Duration = Duration::from_secs(1);
/// The period over which the longest hold of the store's lock is kept.
pub const HOLD_PERIOD: Duration = Duration::from_secs(60);
/// What all shares together may log for one sync while one of them waits for syncs, and for how many syncs after that.
pub const ROUND_BYTES: u64 = 4 << 20;
pub const QUEUED_ROUNDS: u64 = 1024;
/// Names of other trees that a listing passes over in one hold of the lock.
pub const LISTING_STEPS: usize = 512;
/// Edits, entries or removals of a tree in one hold of the lock, and the time after which it takes no more.
pub const SLICE: usize = 256;
pub const SLICE_TIME: Duration = Duration::from_millis(1);
/// How long one request removes a tree for.
pub const REMOVAL_TIME: Duration = Duration::from_secs(1);
/// Walks, and series of batches, that are open. They are divided fairly among the owner's shares.
pub const STREAMS: usize = 4096;
/// The memory of the paths that all walks keep, which is divided likewise.
pub const WALK_BYTES: usize = 256 << 20;
/// Bytes in a path that is traced from an object upwards.
pub const TRACED_PATH: usize = 16 << 10;
/// The memory of all records that are kept for walks of trees that have changed, and how far beyond twice its size the
/// index may grow for one.
pub const IMAGE_BYTES: usize = 512 << 20;
pub const IMAGE_INDEX_BYTES: u64 = 1 << 30;
/// Names of one file that a change is traced to. With more, it may have been anywhere.
pub const TRACED_NAMES: usize = 1024;
/// The drafts of interrupted transfers that are kept, and for how long.
pub const KEPT_DRAFTS: usize = 256;
pub const DRAFT_LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// Watched folders, which are divided fairly, and the memory of all their changes.
pub const JOURNALS: usize = 512;
pub const JOURNAL_BYTES: usize = 32 << 20;
/// How long a journal outlasts its last reader, and after how long it gives way to a new one.
pub const JOURNAL_LIFETIME: Duration = Duration::from_secs(24 * 3600);
pub const JOURNAL_IDLENESS: Duration = Duration::from_secs(30);
/// Watchers miss a transaction that changes more objects and entries than this.
pub const JOURNALED_RECORDS: usize = 1 << 16;
/// Records that one transaction of background work handles, so that requests never wait long.
pub const BACKGROUND_BATCH: usize = 64;

/// Versions of one leaf that share blocks. Moving a block changes all of them in one transaction, so a further version
/// gets copies of the blocks.
pub const FAMILY_LEAVES: usize = 1024;

/// Buffers of large reads that are kept for the next ones.
pub const SPARE_BUFFERS: usize = 16;

/// Directories visited to find out whether one object lies in a share.
pub const CONTAINMENT_STEPS: usize = 1 << 17;
/// Files with several names for which the process remembers which of those lies in a share.
pub const REMEMBERED_NAMES: usize = 1 << 14;

pub const OPENS_PER_AGENT: usize = 1 << 16;
/// Openings, locks, instances and begun transactions are divided fairly among the owner's shares.
pub const OPENS: usize = 1 << 19;
pub const LOCKS_PER_FILE: usize = 4096;
pub const LOCKS: usize = 1 << 18;
pub const LOCK_HOST_LENGTH: usize = 255;

/// Client leases, which are divided likewise, and the runs of one client. A further run ends the oldest.
pub const CLIENT_LEASES: usize = 1 << 15;
pub const RUNS_PER_CLIENT: usize = 8;
/// The longest that a client is awaited after a start, whatever its term and however it goes on reclaiming.
pub const GRACE: Duration = Duration::from_secs(600);
/// The most of a gap between two sweeps that counts as clients' silence. The rest is the server's own delay.
pub const SWEEP_GAP: Duration = Duration::from_secs(2);

pub const INSTANCES_PER_AGENT: usize = 1024;
pub const INSTANCES: usize = 1 << 14;
/// What those without the right `w` have written to their WC copies, all together.
pub const SCRATCH_BYTES: u64 = 1 << 30;
pub const WAITERS_PER_OBJECT: usize = 1024;
/// Entries in which the open instances of directories differ from the live ones.
pub const PRIVATE_ENTRIES: usize = 1 << 18;
pub const PRIVATE_ENTRIES_PER_INSTANCE: usize = 1 << 16;
/// Names that one commit of a directory changes.
pub const EDITS_PER_INSTANCE: usize = 4096;

/// Preallocated ranges of one file. With one more, the two nearest are joined.
pub const PREALLOCATED_RANGES: usize = 128;

/// With names of 255 bytes, this many fill the 64 KiB that Linux allows a list of them.
pub const XATTRS_PER_OBJECT: u16 = 256;

/// Ancestors of one grant, the links that it was reached through and their ancestors included.
pub const GRANT_ANCESTORS: usize = 32;
/// Grants derived from one that is not the owner's.
pub const GRANT_DESCENDANTS: u64 = 10_000;
pub const GRANTS: u64 = 1_000_000;
/// Bytes of paths in one page of a list of grants, locks or users.
pub const PAGE_PATH_BYTES: usize = 256 << 10;
/// How long an expired grant stays in listings.
pub const EXPIRED_GRANTS_KEPT: Duration = Duration::from_secs(7 * 24 * 3600);
/// How long the last use of a grant may be known only in memory.
pub const LAST_USE_INTERVAL: Duration = Duration::from_secs(60);

/// Links that one path crosses.
pub const LINK_CHAIN: usize = 16;
/// Chains of links that have been crossed from one grant.
pub const VIEWS_PER_GRANT: u64 = 1 << 16;

pub const SNAPSHOTS: u64 = 1 << 16;
/// Keys that one transaction looks at after a restore. Most are found to be right.
pub const REWIND_BATCH: usize = 256;
/// Objects and entries that a fork may have changed, and still be committed. One transaction holds them.
pub const MERGED_RECORDS: usize = 1 << 19;
pub const EDITED_XATTR_BYTES: u64 = 64 << 20;
/// Forks below a grant with a quota. Each can keep a whole quota's worth alive without being charged for it.
pub const FORKS_PER_QUOTA: u64 = 64;
/// Transactions that a volume has begun, and that it has records of.
pub const BEGUN_TRANSACTIONS: usize = 1 << 16;
pub const BEGUN_PER_AGENT: usize = 256;
pub const UNFINISHED: u64 = 1 << 15;
pub const UNFINISHED_PER_SHARE: u64 = 512;
/// How long a snapshot keeps new commits across volumes out, so that those in doubt can end.
pub const SNAPSHOT_PRECEDENCE: Duration = Duration::from_secs(1);
/// How long after it began a transaction is aborted, if one of its volumes asks.
pub const DECISION_TIME: Duration = Duration::from_secs(30);

/// Logins of one user. A further one ends the oldest.
pub const LOGINS_PER_USER: usize = 256;
/// Passwords being hashed at once in this process.
pub const PASSWORD_HASHERS: usize = 2;
/// Client networks are scattered over this many lanes, each with room for so many attempts.
pub const LOGIN_LANES: usize = 256;
pub const LOGINS_PER_NETWORK: usize = 32;
/// The delay after a first failed login, which doubles up to the second figure.
pub const LOGIN_DELAYS: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(2)];
pub const LOGIN_FAILURES_KEPT: Duration = Duration::from_secs(600);

pub const AUDIT_FILE_BYTES: u64 = 16 << 20;
pub const AUDIT_FILES: u32 = 8;
/// Bytes a second that others than the owner add to the audit log, after a first file. The files then last three months.
pub const AUDIT_RATE: f64 = 12.0;
/// Refusals, or failed logins, that are audited in full before only one a second is.
pub const AUDITED_BURST: u32 = 100;
pub const AUDITED_PATH_BYTES: usize = 4096;

/// Findings that a check's report lists, and that a volume keeps for `status`. The log gets all of them.
pub const REPORTED_FINDINGS: usize = 100_000;
pub const KNOWN_FINDINGS: usize = 100;
/// A finding gives only the end of a longer path.
pub const FINDING_PATH_BYTES: usize = 2048;
/// A volume raises an alarm if, within this period, it repairs one object this often, or itself this often in all.
pub const REPAIR_PERIOD: Duration = Duration::from_secs(3600);
pub const REPAIRS_PER_OBJECT: usize = 3;
pub const REPAIRS: usize = 12;

/// Volumes of one server.
pub const VOLUMES: usize = 256;
/// A volume keeps about six files open, and must leave some descriptors for connections.
pub const DESCRIPTORS_FOR_NEW_VOLUME: usize = 32;
/// Earlier starts of which the volume knows how many changes survived.
pub const SURVIVORS: usize = 64;

pub const FEEDS: usize = 32;
/// The longest that a cut keeps commits across volumes out.
pub const CUT_TIME: Duration = Duration::from_secs(10);
pub const EXTENTS_PER_READ: usize = 4096;

/// How often one request is tried again after space has been freed, and after healing.
pub const RECLAIMINGS_PER_REQUEST: usize = 8;
pub const HEALINGS_PER_REQUEST: usize = 4;

/// An object of the archive is about this fraction of a segment.
pub const OBJECTS_PER_SEGMENT: u64 = 4;
pub const PINS: usize = 4096;
/// Leaves that one request looks at to say where a file is.
pub const LOCATED_LEAVES: usize = 1024;
/// Files whose last read is remembered.
pub const READ_TIMES: usize = 1 << 17;
/// Families that one scan picks for the archive, and how long its choice is used.
pub const ARCHIVE_CANDIDATES: usize = 1 << 18;
pub const CANDIDATES_LIFETIME: Duration = Duration::from_secs(60);
/// How often what has been moved into a pinned folder is brought back.
pub const PIN_INTERVAL: Duration = Duration::from_secs(600);
pub const ARCHIVE_INTERVAL: Duration = Duration::from_secs(1);
/// How often the archive is listed, to find missing objects and those that another copy means to delete.
pub const ARCHIVE_AUDIT_INTERVAL: Duration = Duration::from_secs(600);
/// How long writes wait for the archive to take another object, before they go beyond the limit.
pub const ARCHIVE_TIMEOUT: Duration = Duration::from_secs(10);
/// Objects that requests wait for, those being fetched, and those that one request may need.
pub const RECALLS: usize = 256;
pub const RECALLS_AT_ONCE: usize = 4;
pub const RECALLS_PER_REQUEST: usize = 512;
/// The least that a request waits for an object, before its client is told to come again.
pub const RECALL_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a failure to fetch an object stands.
pub const FAILED_RECALL_KEPT: Duration = Duration::from_secs(1);
/// Copies of objects that stay, whatever the limit.
pub const LEAST_CACHED: usize = 3;

pub const MIRRORS: usize = 8;
/// A revocation may have to wait this long.
pub const LONGEST_MIRROR_LEASE: Duration = Duration::from_secs(300);
/// The longest that a mirror's report waits for its reply.
pub const FOLLOWING_PAUSE: Duration = Duration::from_millis(500);
/// Segments of the log that are kept for a mirror that is behind, and for how long if it is silent.
pub const SEGMENTS_FOR_MIRROR: u32 = 32;
pub const MIRROR_SILENCE: Duration = Duration::from_secs(600);
pub const PROBLEM_BYTES: usize = 1024;
/// Extents that fit in one report, and how long a mirror has to supply one.
pub const SUPPLIED_EXTENTS: usize = 4;
pub const SUPPLY_TIME: Duration = Duration::from_secs(5);
/// Views that wait for a mirror's primary, and how long a request waits with them.
pub const PENDING_VIEWS: usize = 4096;
pub const VIEW_TIMEOUT: Duration = Duration::from_secs(5);
/// How often a mirror checks that its files exist, and how often it scrubs them.
pub const MIRROR_INSPECTION_INTERVAL: Duration = Duration::from_secs(2);
pub const MIRROR_SCRUB_INTERVAL: Duration = Duration::from_secs(24 * 3600);
/// How long after the primary's last reply a mirror does not take over.
pub const MIRROR_PROMISE: Duration = Duration::from_secs(2);
/// A mirror that is silent or behind for longer goes out of sync. That leaves time to record it before its promise ends.
pub const MIRROR_DELAY: Duration = Duration::from_millis(1500);
/// A mirror that is less than this behind begins to be waited for.
pub const JOINING_LAG: Duration = Duration::from_millis(250);
/// How long the arbiter's word stands in for the promise of a mirror that is out of sync. A forced promotion waits as long.
pub const ARBITER_LEASE: Duration = Duration::from_secs(10);
/// How long requests wait for a volume that has lost its lease.
pub const LEASE_WAIT: Duration = Duration::from_secs(3);
/// The terms on which an old primary rejoins, if its successor had been removed as a mirror.
pub const USUAL_MIRROR: MirrorRecord =
    MirrorRecord { lease: Duration::from_secs(10), is_synchronous: false, is_awaited: false };
/// The commits that a mirror holds in memory before it applies them, and the restarts of its primary among them.
pub const BACKLOG_BYTES: usize = 16 << 20;
pub const RUN_CHANGES: usize = 64;
/// Segments that a mirror applies before a checkpoint is due.
pub const REPLAYED_SEGMENTS: u32 = 8;

/// The latest requests whose ids are stored, to be recognised if they come again.
pub const REQUEST_IDS: u64 = 8192;
/// How long they are recognised, counted from a start if there has been one since.
pub const REQUEST_ID_LIFETIME: Duration = Duration::from_secs(600);
