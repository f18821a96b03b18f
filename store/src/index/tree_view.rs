//! The stored records, together with the tree through which they are read.

use helixfs_wire::Result;

use super::Records;
use super::encoding::{decode, missing};
use crate::format::{Timeline, Tree, keys};

/// Objects, entries, attributes and usage records are those of `tree`. All other records are the volume's.
pub struct Index<'a> {
    records: Borrowed<'a>,
    pub tree: Tree,
    pub timeline: Timeline,
}

enum Borrowed<'a> {
    Shared(&'a Records),
    Exclusive(&'a mut Records),
}

impl<'a> Index<'a> {
    pub fn shared(records: &'a Records) -> Result<Self> {
        Self::live(Borrowed::Shared(records))
    }

    pub(crate) fn exclusive(records: &'a mut Records) -> Result<Self> {
        Self::live(Borrowed::Exclusive(records))
    }

    fn live(records: Borrowed<'a>) -> Result<Self> {
        let mut index = Self { records, tree: Tree::Live, timeline: Timeline::default() };
        let (records, key) = (index.records(), keys::timeline().raw);
        index.timeline =
            *records.decoded(&key, || records.get(&key, decode))?.ok_or_else(|| missing(&key))?;
        Ok(index)
    }

    /// For records that may lack their timeline.
    pub fn with_timeline(records: &'a Records, timeline: Timeline, tree: Tree) -> Self {
        Self { records: Borrowed::Shared(records), tree, timeline }
    }

    pub fn of(&self, tree: Tree) -> Index<'_> {
        Index { records: Borrowed::Shared(self.records()), tree, timeline: self.timeline }
    }

    pub fn records(&self) -> &Records {
        match &self.records {
            Borrowed::Shared(records) => records,
            Borrowed::Exclusive(records) => records,
        }
    }

    pub(crate) fn records_mut(&mut self) -> &mut Records {
        match &mut self.records {
            Borrowed::Shared(_) => unreachable!("only a transaction's own index is ever mutable"),
            Borrowed::Exclusive(records) => records,
        }
    }
}
