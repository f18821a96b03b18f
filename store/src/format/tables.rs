//! The tables of the index: their numbers, and what a record in each must be.

use helixfs_wire::{GrantId, Point, RequestId, Stamp, TransactionId, Usage};

use super::{
    ArchivedObject, Birth, Checkpoint, Entry, Epoch, Grant, Listed, LockState, MirrorRecord, NodeId, Object,
    PrepareRecord, RawKey, Route, Run, SCRATCH, Snapshot, Snapshots, TermState, Timeline, Totals, Tree,
    TreeNode, UnfinishedRecord, UsageRecord, User, Version,
};

macro_rules! tables {
    ($($number:literal $name:ident: $record:ty,)*) => {
        $(pub const $name: u8 = $number;)*

        fn decodes(table: u8, record: &[u8]) -> bool {
            match table {
                $($name => postcard::from_bytes::<$record>(record).is_ok(),)*
                _ => false,
            }
        }
    };
}

tables! {
    1 CHECKPOINT: Checkpoint,
    2 TOTALS: Totals,
    3 USAGE: u64,
    4 NODES: TreeNode,
    5 SHARERS: u64,
    6 GARBAGE: NodeId,
    7 OBJECTS: Object,
    8 XATTRS: Vec<u8>,
    9 ORPHANS: Tree,
    10 ENTRIES: Entry,
    11 LISTED: Listed,
    12 OTHER_PARENTS: (),
    13 GRANTS: Grant,
    14 DESCENDANTS: (),
    15 EXPIRIES: (),
    16 REQUEST_IDS: RequestId,
    17 USAGE_RECORDS: UsageRecord,
    18 INCOMING_LINKS: u64,
    19 VIEWS: Route,
    20 VIEW_COUNTS: u64,
    21 LAST_USES: i64,
    22 USERS: User,
    23 SURVIVORS: Vec<Stamp>,
    24 WRITERS: u64,
    25 TIMELINE: Timeline,
    26 PINS: u64,
    27 SUPERSEDED: Epoch,
    28 UNPINNED: (),
    29 SNAPSHOTS: Snapshot,
    30 SNAPSHOT_NAMES: Epoch,
    31 SNAPSHOT_COUNT: Snapshots,
    32 SNAPSHOT_SHARES: (),
    33 FORKS: Vec<GrantId>,
    34 FORKED: Usage,
    35 ENDED_FORKS: (),
    36 IN_DOUBT: UnfinishedRecord,
    37 DECISIONS: UnfinishedRecord,
    38 PREPARE_RECORDS: PrepareRecord,
    39 LOCKED_OBJECTS: TransactionId,
    40 LOCKED_NAMES: TransactionId,
    41 ANCHORS: TransactionId,
    42 UNFINISHED_COUNTS: u64,
    43 FORK_COUNTS: u64,
    44 MEMBERS: Vec<u8>,
    45 HOLDERS: u64,
    46 CLIENT_RECORDS: u32,
    47 LOCK_STATES: LockState,
    48 RUNS: Vec<Run>,
    49 TERM_STATE: TermState,
    50 COPIED: Point,
    51 ARCHIVED: ArchivedObject,
    52 PINNED: (),
    53 MIRRORS: MirrorRecord,
    54 BACKUP_TAGS: u64,
}

pub const TWINS: u8 = 255;

/// The tables of which each tree has its own.
pub const TREE_TABLES: [u8; 6] = [OBJECTS, XATTRS, ENTRIES, LISTED, OTHER_PARENTS, USAGE_RECORDS];
/// Each of these has one record that cannot be derived from others, and so is stored twice.
pub const TWINNED_TABLES: [u8; 5] = [CHECKPOINT, TOTALS, TIMELINE, SNAPSHOT_COUNT, TERM_STATE];

impl RawKey {
    pub fn is_of_tree(&self) -> bool {
        TREE_TABLES.contains(&self.table)
    }
}

/// Whether a function of [`keys`](super::keys) could have made this key.
pub fn is_shaped(key: &RawKey) -> bool {
    let live = key.as_live();
    let length = live.tail.len();
    key.superseded_at().is_none_or(|until| live.superseded_in(until) == *key)
        && match key.table {
            CHECKPOINT | TOTALS | SURVIVORS | TIMELINE | SNAPSHOT_COUNT | RUNS | TERM_STATE | COPIED => {
                (key.id, length) == (0, 0)
            }
            IN_DOUBT | DECISIONS | PREPARE_RECORDS => (key.id, length) == (0, 32),
            OBJECTS => key.id != SCRATCH.0 && length == 0,
            USERS | SNAPSHOT_NAMES | MIRRORS => key.id == 0,
            USAGE | ARCHIVED => u32::try_from(key.id).is_ok() && length == 0,
            XATTRS | ENTRIES | SUPERSEDED | LOCKED_NAMES | ANCHORS => true,
            NODES | ORPHANS | LISTED | DESCENDANTS | EXPIRIES | SNAPSHOT_SHARES => length == 8,
            OTHER_PARENTS | LOCK_STATES => length == 16,
            _ => length == 0,
        }
}

/// Whether a stored value is a record of its key's table.
pub fn is_well_formed(key: &RawKey, value: &[u8]) -> bool {
    match key.table {
        _ if !is_shaped(key) => false,
        TWINS => u8::try_from(key.id).is_ok_and(|table| decodes(table, value)),
        _ if key.is_of_tree() => postcard::take_from_bytes::<Birth>(value).is_ok_and(|(birth, record)| {
            let is_placed = match key.version {
                Version::PAST => key.superseded_at().is_some_and(|until| birth.epoch < until),
                _ => true,
            };
            is_placed && (birth.is_removal || decodes(key.table, record))
        }),
        WRITERS | HOLDERS | LOCKED_OBJECTS | LOCKED_NAMES | ANCHORS => decodes(key.table, value),
        table => key.version == Version::LIVE && decodes(table, value),
    }
}
