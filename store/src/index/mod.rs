//! The index: an ordered map of typed records, as one tree sees it.

mod backend;
mod changes;
mod encoding;
mod file;
mod pages;
mod records;
pub mod salvaged_pages;
mod tree_view;
pub mod versions;

use std::any::Any;
use std::sync::Arc;

pub use changes::{Changes, Value};
use encoding::missing;
pub(crate) use encoding::undecodable;
pub use encoding::{decode, encode};
pub use file::{IndexFile, Stored};
use helixfs_wire::{Error, Result};
pub use pages::{Pages, visit_pages};
pub use records::Records;
use serde::de::DeserializeOwned;
pub use tree_view::Index;

use crate::format::{Key, RawKey, TermState, Totals, Tree, keys, tables};

/// How far a scan goes from its first key.
#[derive(Clone, Copy)]
pub enum Until {
    EndOfId,
    /// Within the id, up to the key whose tail starts with this number.
    Number(u64),
    /// Up to this id, and including it.
    Id(u64),
    EndOfTable,
}

impl Until {
    fn last_id(self, first: &RawKey) -> u64 {
        match self {
            Self::EndOfId | Self::Number(_) => first.id,
            Self::Id(id) => id,
            Self::EndOfTable => u64::MAX,
        }
    }

    fn reaches(self, key: &RawKey) -> bool {
        !matches!(self, Self::Number(last) if key.number(0) > last)
    }
}

impl Index<'_> {
    /// Whether the record is stored under its own key, and nothing shows through it.
    fn is_direct(&self, key: &RawKey) -> bool {
        !key.is_of_tree() || (self.tree == Tree::Live && self.timeline.rewind.is_none())
    }

    pub fn get<T: DeserializeOwned>(&self, key: &Key<T>) -> Result<Option<T>> {
        let key = &key.raw;
        if self.is_direct(key) {
            return Ok(self.records().get(key, |value| decode_stored(key, value))?.flatten());
        }
        versions::resolve(self, key)?.as_deref().map(decode).transpose()
    }

    pub fn get_or_default<T: DeserializeOwned + Default>(&self, key: &Key<T>) -> Result<T> {
        Ok(self.get(key)?.unwrap_or_default())
    }

    /// As [`Index::get`], for a small record that is read far more often than it changes.
    pub fn get_shared<T: DeserializeOwned + Any + Send + Sync>(
        &self,
        key: &Key<T>,
    ) -> Result<Option<Arc<T>>> {
        if self.is_direct(&key.raw) {
            self.records().decoded(&key.raw, || self.get(key))
        } else {
            Ok(self.get(key)?.map(Arc::new))
        }
    }

    /// A record that another one refers to, so that its absence is damage.
    pub fn require<T: DeserializeOwned>(&self, key: &Key<T>) -> Result<T> {
        self.get(key)?.ok_or_else(|| missing(&key.raw))
    }

    pub fn require_shared<T: DeserializeOwned + Any + Send + Sync>(&self, key: &Key<T>) -> Result<Arc<T>> {
        self.get_shared(key)?.ok_or_else(|| missing(&key.raw))
    }

    pub fn totals(&self) -> Result<Totals> {
        self.require(&keys::totals())
    }

    /// A volume that has never been copied or archived has the default.
    pub fn term_state(&self) -> Result<TermState> {
        self.get_or_default(&keys::term_state())
    }

    /// Up to `limit` records from `first` on, in order.
    pub fn scan<T>(&self, first: &Key<T>, until: Until, limit: usize) -> Result<Vec<(RawKey, T)>>
    where
        T: DeserializeOwned,
    {
        self.scan_within(first, until, limit, usize::MAX).map(|page| page.records)
    }

    /// As [`Index::scan`], but stops once it has passed over `steps` keys that only other trees have.
    pub fn scan_within<T>(
        &self,
        first: &Key<T>,
        until: Until,
        limit: usize,
        steps: usize,
    ) -> Result<Scanned<T>>
    where
        T: DeserializeOwned,
    {
        let (first, last_id) = (&first.raw, until.last_id(&first.raw));
        if self.is_direct(first) {
            let records = self.records().scan(first.clone(), last_id)?;
            let records = records
                .take_while(|record| !record.as_ref().is_ok_and(|(key, _)| !until.reaches(key)))
                .map(|record| {
                    let (key, value) = record?;
                    // A caller that makes the key again to remove it would find it here for ever.
                    if !tables::is_shaped(&key) {
                        let table = key.table;
                        return Err(Error::Inconsistent(format!("a key of table {table} is malformed")));
                    }
                    Ok(decode_stored(&key, &value)?.map(|record| (key, record)))
                });
            let records = records.filter_map(Result::transpose).take(limit).collect::<Result<_>>()?;
            return Ok(Scanned { records, stopped_at: None });
        }
        let (mut records, mut keys, mut passed) = (Vec::new(), versions::keys(self, first, last_id)?, 0);
        while records.len() < limit
            && let Some(key) = keys.next().transpose()?.filter(|key| until.reaches(key))
        {
            match versions::resolve(self, &key)? {
                Some(record) => records.push((key, decode(&record)?)),
                None if passed == steps => return Ok(Scanned { records, stopped_at: Some(key) }),
                None => passed += 1,
            }
        }
        Ok(Scanned { records, stopped_at: None })
    }
}

pub struct Scanned<T> {
    pub records: Vec<(RawKey, T)>,
    /// The last key that was passed over, if the steps ran out.
    pub stopped_at: Option<RawKey>,
}

pub fn decode_stored<T: DeserializeOwned>(key: &RawKey, value: &[u8]) -> Result<Option<T>> {
    if key.is_of_tree() { versions::split(value)?.1.map(decode).transpose() } else { decode(value).map(Some) }
}
