//! A change to many records that happens wholly or not at all.

use std::ops::Deref;

use helixfs_wire::{Error, Result, Timestamp};
use serde::{Serialize, Serializer};

use crate::format::tables::REQUEST_IDS;
use crate::format::{Birth, Key, RawKey, Timeline, Totals, Tree, keys};
use crate::index::versions::{self, Slot};
use crate::index::{self, Index, Records, Value};
use crate::log::Log;

/// Reads see its own changes. Dropping it uncommitted takes them back; data that it appended to
/// the log is then simply never referred to.
pub struct Transaction<'a> {
    index: Index<'a>,
    undo: Vec<(RawKey, Option<Value>)>,
    stored_totals: Totals,
    stored_timeline: Timeline,
    /// By how many bytes it has grown the records. That takes a lookup for each, so it is counted only on a full disk.
    added_records: Option<i64>,
    has_freed: bool,
    pub log: &'a Log,
    pub totals: Totals,
    pub now: Timestamp,
}

impl<'a> Transaction<'a> {
    pub(super) fn begin(records: &'a mut Records, log: &'a Log) -> Result<Self> {
        let index = Index::exclusive(records)?;
        let (totals, stored_timeline) = (index.totals()?, index.timeline);
        let undo = Vec::with_capacity(8);
        let (added_records, now) = (log.space.is_full().then_some(0), Timestamp::now());
        Ok(Self {
            index,
            undo,
            stored_totals: totals,
            stored_timeline,
            added_records,
            has_freed: false,
            log,
            totals,
            now,
        })
    }

    /// Reads and writes another tree for a while. A transaction starts in the live one.
    pub fn within<T>(&mut self, tree: Tree, work: impl FnOnce(&mut Self) -> T) -> T {
        let earlier = std::mem::replace(&mut self.index.tree, tree);
        let outcome = work(self);
        self.index.tree = earlier;
        outcome
    }

    pub fn put<T: Serialize>(&mut self, key: Key<T>, record: &T) -> Result<()> {
        if key.raw.is_of_tree() {
            return self.write_to_tree(key.raw, Some(record));
        }
        self.set(key.raw, Some(index::encode(record)?.into()));
        Ok(())
    }

    pub fn remove<T>(&mut self, key: Key<T>) -> Result<()> {
        if key.raw.is_of_tree() {
            return self.write_to_tree::<()>(key.raw, None);
        }
        self.set(key.raw, None);
        Ok(())
    }

    fn write_to_tree<T: Serialize>(&mut self, key: RawKey, record: Option<&T>) -> Result<()> {
        let birth = Birth { epoch: self.timeline.epoch, is_removal: record.is_none() };
        let value = match (record, versions::base(self)) {
            (Some(record), _) => Some(index::encode(&(birth, record))?),
            (None, Some(base)) if versions::at(self.records(), &key, base)?.is_some() => {
                Some(index::encode(&birth)?)
            }
            (None, _) => None,
        };
        self.set_in_tree(key, value)
    }

    pub(super) fn set_in_tree(&mut self, key: RawKey, value: Option<Vec<u8>>) -> Result<()> {
        match self.tree {
            Tree::Live => self.preserve(&key)?,
            Tree::Past(_) => return Err(Error::ReadOnly),
            Tree::Fork { .. } => {}
        }
        self.set(key.into_version(self.tree.version()), value.map(Into::into));
        Ok(())
    }

    /// Copies a live record to the past if a pinned epoch has it, which happens at most once in each epoch.
    fn preserve(&mut self, key: &RawKey) -> Result<()> {
        let (Some(pinned), now) = (self.timeline.pinned, self.timeline.epoch) else { return Ok(()) };
        let Some(value) = self.records().get(key, |value| Ok(Box::from(value)))? else { return Ok(()) };
        let Slot { born, record } = Slot::decode(&value)?;
        if born <= pinned && record.is_some() {
            self.set(key.superseded_in(now), Some(value));
            self.put(keys::superseded(now, key), &born)?;
        }
        Ok(())
    }

    pub fn change_timeline(&mut self, change: impl FnOnce(&mut Timeline)) -> Result<()> {
        change(&mut self.index.timeline);
        self.put(keys::timeline(), &self.timeline.clone())
    }

    /// Stores a count, of which zero is no record at all.
    pub fn put_count(&mut self, key: Key<u64>, count: u64) -> Result<()> {
        if count > 0 { self.put(key, &count) } else { self.remove(key) }
    }

    /// Returns the new count.
    pub fn add_to_count(&mut self, key: Key<u64>, change: i64) -> Result<u64> {
        let count = self.get(&key)?.unwrap_or(0).saturating_add_signed(change);
        self.put_count(key, count).map(|()| count)
    }

    /// By how many bytes it has grown the data in use.
    pub fn added_data(&self) -> i64 {
        self.totals.used_bytes.wrapping_sub(self.stored_totals.used_bytes) as i64
    }

    /// Notes that data which it has let go of will be freed in the background.
    pub fn note_freed(&mut self) {
        self.has_freed = true;
    }

    /// Whether it makes a full disk fuller, as a removal does if a snapshot or a fork keeps what is removed.
    pub fn adds_to_full_disk(&self) -> bool {
        !self.has_freed && self.added_records.is_some_and(|records| records + self.added_data() > 0)
    }

    pub(super) fn set(&mut self, key: RawKey, value: Value) {
        // Request ids have a bound of their own.
        if let Some(added) = self.added_records.as_mut().filter(|_| key.table != REQUEST_IDS) {
            let size = |value: &[u8]| (key.encode().len() + value.len()) as i64;
            let before = self.index.records().get(&key, |value| Ok(size(value))).ok().flatten();
            *added += value.as_deref().map_or(0, size) - before.unwrap_or(0);
        }
        let previous = self.index.records_mut().set(key.clone(), value);
        self.undo.push((key, previous));
    }

    /// The changed keys as they are stored, in order.
    pub fn changed_keys(&self) -> Vec<&RawKey> {
        let mut changed: Vec<&RawKey> = self.undo.iter().map(|(key, _)| key).collect();
        changed.sort_unstable();
        changed.dedup();
        changed
    }

    /// Whether it has started a restore, which changes the live tree without changing its keys.
    pub fn has_rewound(&self) -> bool {
        self.timeline.rewind.is_some() && self.stored_timeline.rewind != self.timeline.rewind
    }

    /// Reads the live tree as it was before this transaction, at a cost that follows its changes.
    pub fn look_back<T>(&mut self, look: impl FnOnce(&Index<'_>) -> T) -> T {
        let records = self.index.records_mut();
        let swap = |records: &mut Records, (key, value): &mut (RawKey, Option<Value>)| {
            *value = records.restore(key.clone(), value.take());
        };
        self.undo.iter_mut().rev().for_each(|change| swap(records, change));
        let found = look(&Index::with_timeline(records, self.stored_timeline, Tree::Live));
        self.undo.iter_mut().for_each(|change| swap(records, change));
        found
    }

    /// Takes back all changes so far. The numbers that it has given to objects stay used.
    pub fn roll_back(&mut self) {
        while let Some((key, previous)) = self.undo.pop() {
            self.index.records_mut().restore(key, previous);
        }
        self.totals = Totals { last_object: self.totals.last_object, ..self.stored_totals };
        self.index.timeline = self.stored_timeline;
        (self.added_records, self.has_freed) = (self.added_records.and(Some(0)), false);
    }

    /// Appends the last value of every changed key to the log, as one record.
    pub(super) fn commit(mut self) -> Result<()> {
        if self.totals != self.stored_totals {
            self.put(keys::totals(), &self.totals.clone())?;
        }
        let changed = self.changed_keys();
        if !changed.is_empty() {
            let changes: Vec<_> =
                changed.into_iter().map(|key| (key, self.records().latest(key).map(Raw))).collect();
            self.log.append_commit(index::encode(&changes)?.into());
        }
        self.undo.clear();
        Ok(())
    }

    /// Delays the request's answer until the index has its changes too, so that no damage to the log undoes them.
    pub fn note_revocation(&mut self) {
        self.totals.revocations = self.totals.revocations.wrapping_add(1);
    }
}

/// Applies a commit record's payload to the index.
pub(super) fn redo(records: &mut Records, payload: &[u8]) -> Result<()> {
    changes_in(payload)?.into_iter().for_each(|(key, value)| drop(records.set(key, value)));
    Ok(())
}

pub fn changes_in(payload: &[u8]) -> Result<Vec<(RawKey, Value)>> {
    // Borrowed values are copied whole, and not byte by byte.
    let changes: Vec<(RawKey, Option<&[u8]>)> = postcard::from_bytes(payload).map_err(index::undecodable)?;
    Ok(changes.into_iter().map(|(key, value)| (key, value.map(Box::from))).collect())
}

/// Encodes as a slice of bytes does, but in one copy.
struct Raw<'a>(&'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

impl<'a> Deref for Transaction<'a> {
    type Target = Index<'a>;

    fn deref(&self) -> &Index<'a> {
        &self.index
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        self.roll_back();
    }
}
