//! The keys of the index. Each function names one table, and the type of its records.

use std::marker::PhantomData;

use helixfs_wire::{GrantId, Name, ObjectId, Point, RequestId, Stamp, TransactionId, Usage, ViewId};

use super::tables::*;
use super::{
    Address, ArchivedObject, Checkpoint, Entry, Epoch, Grant, Listed, Located, LockState, MirrorRecord,
    NodeId, Object, ParentEntry, PrepareRecord, RawKey, Route, Run, SegmentId, Snapshot, Snapshots,
    TermState, Timeline, Totals, Tree, TreeNode, UnfinishedRecord, UsageRecord, User,
};

pub struct Key<T> {
    pub raw: RawKey,
    record: PhantomData<fn() -> T>,
}

impl<T> From<RawKey> for Key<T> {
    fn from(raw: RawKey) -> Self {
        Self { raw, record: PhantomData }
    }
}

fn key<T>(table: u8, id: u64, tail: &[u8]) -> Key<T> {
    RawKey::new(table, id, tail).into()
}

/// For a table that says something about objects, and is no part of their tree.
fn key_about<T>(table: u8, object: Located, tail: &[u8]) -> Key<T> {
    RawKey::new(table, object.id.0, tail).into_version(object.version).into()
}

pub fn checkpoint() -> Key<Checkpoint> {
    key(CHECKPOINT, 0, &[])
}

pub fn totals() -> Key<Totals> {
    key(TOTALS, 0, &[])
}

/// The bytes of a segment that are still in use. Absent when there are none.
pub fn usage(segment: SegmentId) -> Key<u64> {
    key(USAGE, segment.0.into(), &[])
}

pub fn node(node: NodeId) -> Key<TreeNode> {
    key(NODES, node.family, &node.copy.to_be_bytes())
}

impl From<&RawKey> for NodeId {
    fn from(key: &RawKey) -> Self {
        Self { family: key.id, copy: key.number(0) }
    }
}

/// How many leaves beyond the first point at a block. Absent when only one does.
pub fn sharers(block: Address) -> Key<u64> {
    key(SHARERS, block.0, &[])
}

/// A reference to a tree node that is waiting to be dropped.
pub fn garbage(number: u64) -> Key<NodeId> {
    key(GARBAGE, number, &[])
}

pub fn object(object: ObjectId) -> Key<Object> {
    key(OBJECTS, object.0, &[])
}

pub fn xattr(object: ObjectId, name: &[u8]) -> Key<Vec<u8>> {
    key(XATTRS, object.0, name)
}

/// An object without a name, to be destroyed once nobody has it open.
pub fn orphan(object: Located) -> Key<Tree> {
    key(ORPHANS, object.id.0, &object.version.0.to_be_bytes())
}

pub fn entry(directory: ObjectId, name: &Name) -> Key<Entry> {
    key(ENTRIES, directory.0, name.as_bytes())
}

/// Where a scan of a directory's entries by name starts.
pub fn entries_from(directory: ObjectId, least: &[u8]) -> Key<Entry> {
    key(ENTRIES, directory.0, least)
}

/// The same entries in the order of their cookies.
pub fn listed(entry: ParentEntry) -> Key<Listed> {
    key(LISTED, entry.directory.0, &entry.cookie.to_be_bytes())
}

/// A name of an object besides the one in its own record.
pub fn other_parent(object: ObjectId, entry: ParentEntry) -> Key<()> {
    key(OTHER_PARENTS, object.0, [entry.directory.0, entry.cookie].map(u64::to_be_bytes).as_flattened())
}

pub fn grant(grant: GrantId) -> Key<Grant> {
    key(GRANTS, grant.0, &[])
}

/// Present for each ancestor of each grant.
pub fn descendant(ancestor: GrantId, grant: GrantId) -> Key<()> {
    key(DESCENDANTS, ancestor.0, &grant.0.to_be_bytes())
}

/// Grants in the order of the second at which, having expired, they are forgotten.
pub fn expiry(second: u64, grant: GrantId) -> Key<()> {
    key(EXPIRIES, second, &grant.0.to_be_bytes())
}

/// One slot of the ring of the latest requests' ids.
pub fn request_id(slot: u64) -> Key<RequestId> {
    key(REQUEST_IDS, slot, &[])
}

pub fn usage_record(directory: ObjectId) -> Key<UsageRecord> {
    key(USAGE_RECORDS, directory.0, &[])
}

/// How many links lead to an object. Absent when none does.
pub fn incoming_links(object: ObjectId) -> Key<u64> {
    key(INCOMING_LINKS, object.0, &[])
}

pub fn view(view: ViewId) -> Key<Route> {
    key(VIEWS, view.0, &[])
}

/// How many views start from a grant. Absent when none does.
pub fn view_count(grant: GrantId) -> Key<u64> {
    key(VIEW_COUNTS, grant.0, &[])
}

/// In seconds since 1970.
pub fn last_use(grant: GrantId) -> Key<i64> {
    key(LAST_USES, grant.0, &[])
}

pub fn user(name: &str) -> Key<User> {
    key(USERS, 0, name.as_bytes())
}

/// The last change that survived each earlier run, oldest first.
pub fn survivors() -> Key<Vec<Stamp>> {
    key(SURVIVORS, 0, &[])
}

/// How many grants with the right `w` have an object as their root. Absent when none has.
pub fn writers(root: Located) -> Key<u64> {
    key_about(WRITERS, root, &[])
}

/// Likewise, of grants with any rights.
pub fn holders(root: Located) -> Key<u64> {
    key_about(HOLDERS, root, &[])
}

pub fn timeline() -> Key<Timeline> {
    key(TIMELINE, 0, &[])
}

/// How many snapshots, forks and restores need an epoch. The latest comes first.
pub fn pin(epoch: Epoch) -> Key<u64> {
    key(PINS, !epoch.0, &[])
}

/// The records of the past in the order in which they were superseded, with their births.
pub fn superseded(epoch: Epoch, live: &RawKey) -> Key<Epoch> {
    key(SUPERSEDED, epoch.0, &live.encode())
}

/// Where a scan of superseded records starts, unless it is `resumed`.
pub fn superseded_from(epoch: Epoch, resumed: Option<RawKey>) -> Key<Epoch> {
    resumed.map_or_else(|| key(SUPERSEDED, epoch.0, &[]), Key::from)
}

/// An epoch that has lost its last pin, and whose records are waiting to be freed.
pub fn unpinned(epoch: Epoch) -> Key<()> {
    key(UNPINNED, epoch.0, &[])
}

pub fn snapshot(epoch: Epoch) -> Key<Snapshot> {
    key(SNAPSHOTS, epoch.0, &[])
}

pub fn snapshot_named(name: &[u8]) -> Key<Epoch> {
    key(SNAPSHOT_NAMES, 0, name)
}

pub fn snapshots() -> Key<Snapshots> {
    key(SNAPSHOT_COUNT, 0, &[])
}

/// Present for each grant on something in a snapshot.
pub fn snapshot_share(epoch: Epoch, grant: GrantId) -> Key<()> {
    key(SNAPSHOT_SHARES, epoch.0, &grant.0.to_be_bytes())
}

/// The ancestors of a fork's grant, in whose quotas it counts.
pub fn fork(fork: GrantId) -> Key<Vec<GrantId>> {
    key(FORKS, fork.0, &[])
}

/// What the forks at and below a grant hold of their own. Absent when that is nothing.
pub fn forked(grant: GrantId) -> Key<Usage> {
    key(FORKED, grant.0, &[])
}

/// A fork whose records are waiting to be freed.
pub fn ended_fork(fork: GrantId) -> Key<()> {
    key(ENDED_FORKS, fork.0, &[])
}

fn of_transaction<T>(table: u8, id: Option<TransactionId>) -> Key<T> {
    key(table, 0, id.map(TransactionId::to_bytes).as_ref().map_or(&[], |bytes| bytes))
}

/// A prepared transaction. Without an id, this and the next give the start of their table.
pub fn in_doubt(id: Option<TransactionId>) -> Key<UnfinishedRecord> {
    of_transaction(IN_DOUBT, id)
}

/// The decision to commit. An abort needs no record.
pub fn decision(id: Option<TransactionId>) -> Key<UnfinishedRecord> {
    of_transaction(DECISIONS, id)
}

pub fn prepare_record(id: TransactionId) -> Key<PrepareRecord> {
    of_transaction(PREPARE_RECORDS, Some(id))
}

pub fn locked_object(object: Located) -> Key<TransactionId> {
    key_about(LOCKED_OBJECTS, object, &[])
}

/// A tail that starts with `/` and names the holder locks no name, but all that needs the whole directory.
pub fn locked_name(directory: Located, name: &[u8]) -> Key<TransactionId> {
    key_about(LOCKED_NAMES, directory, name)
}

/// A directory that must not move until the transaction `holder` is settled.
pub fn anchor(directory: Located, holder: &[u8]) -> Key<TransactionId> {
    key_about(ANCHORS, directory, holder)
}

/// How many records of transactions count against a grant. All count against the owner's.
pub fn unfinished_of(account: GrantId) -> Key<u64> {
    key(UNFINISHED_COUNTS, account.0, &[])
}

/// How many forks descend from a grant. Absent when none does.
pub fn fork_count(grant: GrantId) -> Key<u64> {
    key(FORK_COUNTS, grant.0, &[])
}

/// A bundle's members, encrypted.
pub fn members(bundle: GrantId) -> Key<Vec<u8>> {
    key(MEMBERS, bundle.0, &[])
}

/// The record of an NFSv4 client that may have something open, with its lease in seconds.
pub fn client_record(name: u64) -> Key<u32> {
    key(CLIENT_RECORDS, name, &[])
}

pub fn lock_state(client: u64, file: Located) -> Key<LockState> {
    key(LOCK_STATES, client, [file.id.0, file.version.0].map(u64::to_be_bytes).as_flattened())
}

/// The latest runs, oldest first.
pub fn runs() -> Key<Vec<Run>> {
    key(RUNS, 0, &[])
}

/// Absent while it is the default.
pub fn term_state() -> Key<TermState> {
    key(TERM_STATE, 0, &[])
}

/// The state of the volume that this is a copy of. The volume itself has no such record.
pub fn copied() -> Key<Point> {
    key(COPIED, 0, &[])
}

pub fn archived(segment: SegmentId) -> Key<ArchivedObject> {
    key(ARCHIVED, segment.0.into(), &[])
}

/// An object that stays out of the archive, with all below it.
pub fn pinned(object: ObjectId) -> Key<()> {
    key(PINNED, object.0, &[])
}

pub fn mirror(name: &str) -> Key<MirrorRecord> {
    key(MIRRORS, 0, name.as_bytes())
}

/// The slot of a backup's tag, which is its low 16 bits.
pub fn backup_tag(tag: u64) -> Key<u64> {
    key(BACKUP_TAGS, (tag as u16).into(), &[])
}

/// A second copy, at the far end of the index, of one of the records in [`TWINNED_TABLES`].
pub(crate) fn twin(table: u8) -> RawKey {
    RawKey::new(TWINS, table.into(), &[])
}
