//! Changes to records that are not in the index file yet.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;

use foldhash::HashMap;

use crate::format::RawKey;

/// An encoded record, or `None` for one that has been removed.
pub type Value = Option<Box<[u8]>>;

/// Roughly what an entry takes besides its bytes.
const ENTRY_OVERHEAD: usize = 192;

/// Nearly all uses are of one key, and so are hashed. Only scans and checkpoints need the order.
#[derive(Clone, Default)]
pub struct Changes {
    values: HashMap<RawKey, Value>,
    order: BTreeSet<RawKey>,
    bytes: usize,
}

fn size(value: &Value) -> usize {
    value.as_ref().map_or(0, |bytes| bytes.len())
}

fn overhead(key: &RawKey) -> usize {
    ENTRY_OVERHEAD + 2 * key.tail.len()
}

impl Changes {
    pub fn get(&self, key: &RawKey) -> Option<&Value> {
        self.values.get(key)
    }

    /// Returns the change that this one replaces.
    pub fn insert(&mut self, key: RawKey, value: Value) -> Option<Value> {
        self.bytes += size(&value);
        match self.values.entry(key) {
            Entry::Occupied(mut entry) => {
                Some(entry.insert(value)).inspect(|previous| self.bytes -= size(previous))
            }
            Entry::Vacant(entry) => {
                self.bytes += overhead(entry.key());
                self.order.insert(entry.key().clone());
                entry.insert(value);
                None
            }
        }
    }

    pub(crate) fn forget(&mut self, key: &RawKey) -> Option<Value> {
        self.order.remove(key);
        self.values.remove(key).inspect(|value| self.bytes -= size(value) + overhead(key))
    }

    pub(crate) fn absorb(&mut self, newer: Self) {
        if self.values.is_empty() {
            *self = newer;
        } else {
            newer.values.into_iter().for_each(|(key, value)| drop(self.insert(key, value)));
        }
    }

    pub fn in_order(&self, first: Option<&RawKey>) -> impl Iterator<Item = (&RawKey, &Value)> + use<'_> {
        let keys = first.map_or_else(|| self.order.range::<RawKey, _>(..), |first| self.order.range(first..));
        keys.filter_map(|key| self.values.get_key_value(key))
    }

    pub(crate) fn count(&self) -> usize {
        self.values.len()
    }

    /// Roughly the memory taken.
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}
