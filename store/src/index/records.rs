//! The stored records, as bytes.
//!
//! Changes gather in an overlay in memory, and reach the index file in sorted batches. A lookup
//! tries the overlay, then the batch that is being written, then the file.

use std::any::Any;
use std::borrow::Cow;
use std::sync::Arc;

use helixfs_wire::Result;
use quick_cache::sync::Cache;

use super::{Changes, Stored, Value};
use crate::format::RawKey;
use crate::limits;

pub struct Records {
    overlay: Changes,
    being_written: Arc<Changes>,
    stored: Stored,
    /// Filled by readers and emptied by [`Records::set`], which cannot run at the same time.
    decoded: Cache<RawKey, Arc<dyn Any + Send + Sync>>,
}

impl Records {
    pub fn new(stored: Stored) -> Self {
        let decoded = Cache::new(limits::DECODED_RECORDS);
        Self { overlay: Changes::default(), being_written: Arc::default(), stored, decoded }
    }

    /// A frozen copy, whose own changes go nowhere. It reads from `stored` if that is given.
    pub fn image(&self, stored: Option<Stored>) -> Self {
        let mut image = Self::new(stored.unwrap_or_else(|| self.stored.clone()));
        image.being_written = Arc::clone(&self.being_written);
        if self.overlay.bytes() > 0 {
            Arc::make_mut(&mut image.being_written).absorb(self.overlay.clone());
        }
        image
    }

    /// As [`Records::image`], only for reading. It copies just the overlay, and shares the batch that is being written.
    pub fn read_only_copy(&self) -> Self {
        let (overlay, being_written) = (self.overlay.clone(), Arc::clone(&self.being_written));
        Self { overlay, being_written, ..Self::new(self.stored.clone()) }
    }

    pub fn get<T>(&self, key: &RawKey, decode: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>> {
        match self.overlay.get(key).or_else(|| self.being_written.get(key)) {
            Some(value) => value.as_deref().map(decode).transpose(),
            None => self.stored.get(key, decode),
        }
    }

    /// What `load` gives, which is kept until the key is next set.
    pub(crate) fn decoded<T: Any + Send + Sync>(
        &self,
        key: &RawKey,
        load: impl FnOnce() -> Result<Option<T>>,
    ) -> Result<Option<Arc<T>>> {
        if let Some(record) = self.decoded.get(key).and_then(|record| record.downcast().ok()) {
            return Ok(Some(record));
        }
        Ok(load()?.map(Arc::new).inspect(|record| self.decoded.insert(key.clone(), record.clone())))
    }

    /// The records of one table and version, in order from `first` to the end of `last_id`.
    pub fn scan(
        &self,
        first: RawKey,
        last_id: u64,
    ) -> Result<impl Iterator<Item = Result<(RawKey, Cow<'_, [u8]>)>>> {
        let table = (first.table, first.version);
        self.scan_while(first, move |key| (key.table, key.version) == table && key.id <= last_id)
    }

    pub fn scan_while(
        &self,
        first: RawKey,
        in_range: impl Fn(&RawKey) -> bool + Copy,
    ) -> Result<impl Iterator<Item = Result<(RawKey, Cow<'_, [u8]>)>>> {
        let mut layers =
            [&self.overlay, &*self.being_written].map(|layer| layer.in_order(Some(&first)).peekable());
        let mut file = self.stored.scan(&first, in_range)?.peekable();
        Ok(std::iter::from_fn(move || {
            loop {
                if let Some(Err(error)) = file.next_if(Result::is_err) {
                    return Some(Err(error));
                }
                let heads = layers.iter_mut().filter_map(|layer| layer.peek().map(|(key, _)| *key));
                let least = heads.chain(file.peek().and_then(|next| Some(&next.as_ref().ok()?.0))).min();
                let key = least.filter(|key| in_range(key))?.clone();

                let [newest, older] = layers.each_mut().map(|layer| layer.next_if(|(next, _)| **next == key));
                let stored = file.next_if(|next| next.as_ref().is_ok_and(|(next, _)| *next == key));
                let value = match newest.or(older) {
                    Some((_, value)) => value.as_deref().map(Cow::Borrowed),
                    None => stored.and_then(Result::ok).map(|(_, value)| value.into()),
                };
                if let Some(value) = value {
                    return Some(Ok((key, value)));
                }
            }
        }))
    }

    /// Changes the overlay, and returns what [`Records::restore`] needs to take that back.
    pub fn set(&mut self, key: RawKey, value: Value) -> Option<Value> {
        self.decoded.remove(&key);
        self.overlay.insert(key, value)
    }

    /// Returns what a second call needs to take this one back.
    pub(crate) fn restore(&mut self, key: RawKey, previous: Option<Value>) -> Option<Value> {
        self.decoded.remove(&key);
        match previous {
            Some(value) => self.overlay.insert(key, value),
            None => self.overlay.forget(&key),
        }
    }

    /// What the overlay holds for a key that has been set.
    pub(crate) fn latest(&self, key: &RawKey) -> Option<&[u8]> {
        self.overlay.get(key)?.as_deref()
    }

    /// Whether the file's record, if any, has been replaced or removed.
    pub fn is_changed(&self, key: &RawKey) -> bool {
        self.overlay.get(key).or_else(|| self.being_written.get(key)).is_some()
    }

    /// How many changes the file lacks, and roughly their size.
    pub fn unstored(&self) -> (u64, u64) {
        let [one, other] = [&self.overlay, &*self.being_written];
        ((one.count() + other.count()) as u64, (one.bytes() + other.bytes()) as u64)
    }

    pub(crate) fn overlay(&self) -> &Changes {
        &self.overlay
    }

    /// Starts a new overlay, and returns the old one for writing. It stays readable meanwhile.
    pub(crate) fn begin_checkpoint(&mut self) -> Arc<Changes> {
        // Not empty if the last checkpoint had to be put off.
        Arc::make_mut(&mut self.being_written).absorb(std::mem::take(&mut self.overlay));
        Arc::clone(&self.being_written)
    }

    /// Returns the file's earlier state, for the caller to drop once it holds no lock.
    pub(crate) fn end_checkpoint(&mut self, stored: Stored) -> Stored {
        self.being_written = Arc::default();
        std::mem::replace(&mut self.stored, stored)
    }
}
