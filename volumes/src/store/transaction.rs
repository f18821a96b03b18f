//! A change to many records that happens wholly or not at all.

use std::ops::Deref;

use helixfs_protocol::{Result, Timestamp};
use serde::{Serialize, Serializer};

use crate::format::{Key, RawKey, Totals, keys};
use crate::index::{self, Index, Value};
use crate::log::Log;

/// Reads see its own changes. Dropping it uncommitted takes them back; data that it appended to
/// the log is then simply never referred to.
pub struct Transaction<'a> {
    index: &'a mut Index,
    undo: Vec<(RawKey, Option<Value>)>,
    stored_totals: Totals,
    pub log: &'a Log,
    pub totals: Totals,
    pub now: Timestamp,
}

impl<'a> Transaction<'a> {
    pub(super) fn begin(index: &'a mut Index, log: &'a Log) -> Result<Self> {
        let totals = index.require(&keys::totals())?;
        let undo = Vec::with_capacity(8);
        Ok(Self { index, undo, stored_totals: totals, log, totals, now: Timestamp::now() })
    }

    pub fn put<T: Serialize>(&mut self, key: Key<T>, record: &T) -> Result<()> {
        self.set(key.raw, Some(index::encode(record)?.into()));
        Ok(())
    }

    pub fn remove<T>(&mut self, key: Key<T>) {
        self.set(key.raw, None);
    }

    /// Stores a count, of which zero is no record at all.
    pub fn put_count(&mut self, key: Key<u64>, count: u64) -> Result<()> {
        if count > 0 {
            return self.put(key, &count);
        }
        self.remove(key);
        Ok(())
    }

    /// Returns the new count.
    pub fn add_to_count(&mut self, key: Key<u64>, change: i64) -> Result<u64> {
        let count = self.get(&key)?.unwrap_or(0).saturating_add_signed(change);
        self.put_count(key, count).map(|()| count)
    }

    fn set(&mut self, key: RawKey, value: Value) {
        let previous = self.index.set(key.clone(), value);
        self.undo.push((key, previous));
    }

    /// Appends the last value of every changed key to the log, as one record.
    pub(super) fn commit(mut self) -> Result<()> {
        if self.totals != self.stored_totals {
            self.put(keys::totals(), &self.totals.clone())?;
        }
        let mut changed: Vec<&RawKey> = self.undo.iter().map(|(key, _)| key).collect();
        changed.sort_unstable();
        changed.dedup();
        if !changed.is_empty() {
            let changes: Vec<_> = changed.into_iter().map(|key| (key, self.latest(key).map(Raw))).collect();
            self.log.append_commit(index::encode(&changes)?.into());
        }
        self.undo.clear();
        Ok(())
    }
}

/// Applies a commit record's payload to the index.
pub(super) fn redo(index: &mut Index, payload: &[u8]) -> Result<()> {
    for (key, value) in index::decode::<Vec<(RawKey, Value)>>(payload)? {
        index.set(key, value);
    }
    Ok(())
}

/// Encodes as a slice of bytes does, but in one copy.
struct Raw<'a>(&'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

impl Deref for Transaction<'_> {
    type Target = Index;

    fn deref(&self) -> &Index {
        self.index
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        while let Some((key, previous)) = self.undo.pop() {
            self.index.restore(key, previous);
        }
    }
}
