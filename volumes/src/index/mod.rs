//! The index: an ordered map of typed records.
//!
//! Changes gather in an overlay in memory, and reach the index file in sorted batches. A lookup
//! tries the overlay, then the batch that is being written, then the file.

mod changes;
mod file;

use std::any::Any;
use std::sync::Arc;

use helixfs_protocol::{Error, Result};
use quick_cache::sync::Cache;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use changes::{Changes, Value};
pub use file::{IndexFile, Stored};

use crate::format::{Key, RawKey};
use crate::limits;

pub struct Index {
    overlay: Changes,
    being_written: Arc<Changes>,
    stored: Stored,
    /// Filled by readers and emptied by [`Index::set`], which cannot run at the same time.
    decoded: Cache<RawKey, Arc<dyn Any + Send + Sync>>,
}

/// How far a scan goes from its first key.
#[derive(Clone, Copy)]
pub enum Until {
    EndOfId,
    EndOfTable,
}

impl Index {
    pub fn new(stored: Stored) -> Self {
        let decoded = Cache::new(limits::DECODED_RECORDS);
        Self { overlay: Changes::default(), being_written: Arc::default(), stored, decoded }
    }

    pub fn get<T: DeserializeOwned>(&self, key: &Key<T>) -> Result<Option<T>> {
        match self.overlay.get(&key.raw).or_else(|| self.being_written.get(&key.raw)) {
            Some(value) => value.as_deref().map(decode).transpose(),
            None => self.stored.get(&key.raw, decode),
        }
    }

    /// As [`Index::get`], for a small record that is read far more often than it changes.
    pub fn get_shared<T: DeserializeOwned + Any + Send + Sync>(
        &self,
        key: &Key<T>,
    ) -> Result<Option<Arc<T>>> {
        if let Some(record) = self.decoded.get(&key.raw).and_then(|record| record.downcast().ok()) {
            return Ok(Some(record));
        }
        Ok(self
            .get(key)?
            .map(Arc::new)
            .inspect(|record| self.decoded.insert(key.raw.clone(), record.clone())))
    }

    /// A record that another one refers to, so that its absence is damage.
    pub fn require<T: DeserializeOwned>(&self, key: &Key<T>) -> Result<T> {
        self.get(key)?.ok_or_else(|| missing(&key.raw))
    }

    pub fn require_shared<T: DeserializeOwned + Any + Send + Sync>(&self, key: &Key<T>) -> Result<Arc<T>> {
        self.get_shared(key)?.ok_or_else(|| missing(&key.raw))
    }

    /// Up to `limit` records from `first` on, in order.
    pub fn scan<T>(&self, first: &Key<T>, until: Until, limit: usize) -> Result<Vec<(RawKey, T)>>
    where
        T: DeserializeOwned,
    {
        let first = &first.raw;
        let in_range = |key: &RawKey| {
            key.same_table(first) && (matches!(until, Until::EndOfTable) || key.id == first.id)
        };
        let mut layers =
            [&self.overlay, &*self.being_written].map(|layer| layer.in_order(Some(first)).peekable());
        let mut file = self.stored.scan(first, in_range)?;
        let mut from_file = file.next().transpose()?;
        let mut found = Vec::new();
        while found.len() < limit {
            let heads = layers.iter_mut().filter_map(|layer| layer.peek().map(|(key, _)| *key));
            let least = heads.chain(from_file.as_ref().map(|(key, _)| key)).min();
            let Some(key) = least.filter(|key| in_range(key)).cloned() else { break };

            let [newest, older] = layers.each_mut().map(|layer| layer.next_if(|(next, _)| **next == key));
            let stored = from_file.take_if(|(next, _)| *next == key);
            if stored.is_some() {
                from_file = file.next().transpose()?;
            }
            let value = match newest.or(older) {
                Some((_, value)) => value.as_deref(),
                None => stored.as_ref().map(|(_, value)| &value[..]),
            };
            if let Some(value) = value {
                found.push((key, decode(value)?));
            }
        }
        Ok(found)
    }

    /// Changes the overlay, and returns what [`Index::restore`] needs to take that back.
    pub fn set(&mut self, key: RawKey, value: Value) -> Option<Value> {
        self.decoded.remove(&key);
        self.overlay.insert(key, value)
    }

    pub fn restore(&mut self, key: RawKey, previous: Option<Value>) {
        self.decoded.remove(&key);
        match previous {
            Some(value) => drop(self.overlay.insert(key, value)),
            None => self.overlay.forget(&key),
        }
    }

    /// What the overlay holds for a key that has been set.
    pub fn latest(&self, key: &RawKey) -> Option<&[u8]> {
        self.overlay.get(key)?.as_deref()
    }

    pub fn overlay_bytes(&self) -> usize {
        self.overlay.bytes()
    }

    /// Starts a new overlay, and returns the old one for writing. It stays readable meanwhile.
    pub fn begin_checkpoint(&mut self) -> Arc<Changes> {
        // Not empty if the last checkpoint had to be put off.
        Arc::make_mut(&mut self.being_written).absorb(std::mem::take(&mut self.overlay));
        Arc::clone(&self.being_written)
    }

    /// Returns the file's earlier state, for the caller to drop once it holds no lock.
    pub fn end_checkpoint(&mut self, stored: Stored) -> Stored {
        self.being_written = Arc::default();
        std::mem::replace(&mut self.stored, stored)
    }
}

fn missing(key: &RawKey) -> Error {
    Error::Damaged(format!("the index lacks the record {key:?}"))
}

pub fn encode<T: Serialize + ?Sized>(record: &T) -> Result<Vec<u8>> {
    postcard::to_extend(record, Vec::with_capacity(128)).map_err(|error| Error::Invalid(error.to_string()))
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|error| Error::Damaged(format!("a record does not decode: {error}")))
}
