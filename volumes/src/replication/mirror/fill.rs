//! Copies all of a volume's records into a mirror's folder, with the blocks that the folder lacks.

use std::sync::Arc;

use helixfs_store::Store;
use helixfs_store::disk::Disk;
use helixfs_store::format::{Address, INDEX_FILES, SegmentId, predates};
use helixfs_store::log::Segments;
use helixfs_wire::{Error, Point, Result};

use super::backlog;
use super::room::{self, Allowance};
use super::standing::Fill;
use crate::maintenance::reclaim::compactor;
use crate::replication::copy::{Replica, Source};

pub struct Job<'a> {
    pub disk: Arc<dyn Disk>,
    /// The copy that is there, and how far it has got.
    pub old: Option<(Point, &'a Store)>,
    /// The log's segments before this one are an old primary's.
    pub linked_before: Option<SegmentId>,
    pub need: Fill,
    pub may_continue: &'a dyn Fn() -> Result<()>,
}

impl Job<'_> {
    /// What an earlier attempt has fetched is used.
    pub fn run(&self, source: &Source) -> Result<()> {
        // This may be the only copy of what the primary has lost, so it is not overwritten.
        if self.old.is_some() && !source.info.continues {
            return Err(backlog::foreign_history());
        }
        let (replica, mut allowance) =
            (Replica::open(Arc::clone(&self.disk), &source.info.keys)?, Allowance::default());
        let filling = replica.fill(source.changes().map(|change| {
            let change = (self.may_continue)().and(change)?;
            allowance.take_record(&*self.disk, &change).map(|()| change)
        }))?;
        let (writer, mut allowance) = (&filling.extent_writer, Allowance::default());
        if self.need.is_full {
            let old = self.old.map(|(_, store)| compactor::usage(store));
            let is_of_old_copy = |segment: &SegmentId| match &old {
                Some(Ok((_, usage))) => usage.contains_key(segment),
                unreadable => unreadable.is_some(),
            };
            room::make(writer.segments, filling.extents()?, is_of_old_copy)?;
        }
        let lacking = filling.extents()?.map(|extent| {
            let extent = (self.may_continue)().and(extent)?;
            let is_new = self.is_new(extent.address);
            let is_doubtful = is_new || self.need.is_damaged || self.old.is_none();
            Ok((is_doubtful && !writer.holds(extent, is_new)?).then_some(extent))
        });
        source.fetch(lacking.filter_map(Result::transpose), |extent, bytes| {
            allowance.take_data(&*self.disk, extent.length.into())?;
            writer.put(extent, &bytes, self.is_new(extent.address))
        })?;
        writer.sync()?;
        backlog::discard(writer.segments, Address(source.info.point.log))?;
        filling.finish(source.info.point)
    }

    fn is_new(&self, address: u64) -> bool {
        match (self.old, self.linked_before, Address(address).segment()) {
            (Some((has, _)), ..) => !predates(address, has),
            (None, Some(end), segment) => segment.is_cold() || segment >= end,
            (None, None, _) => true,
        }
    }

    /// Fails unless the volume fits once the old copy is gone, and the primary can supply all of it.
    pub fn require_room_in_place_of_old(&self, used: Source) -> Result<()> {
        if !room::fits_alone(&Segments::find(Arc::clone(&self.disk))?, used.again()?.changes())? {
            return Err(Error::NoSpace);
        }
        // The old copy may have the only good version of a block.
        used.again()?.verify()
    }
}

pub fn erase(disk: Arc<dyn Disk>) -> Result<()> {
    let segments = Segments::find(disk)?;
    INDEX_FILES.iter().try_for_each(|file| segments.disk().remove(file))?;
    segments.disk().sync_names()?;
    segments.list().into_iter().try_for_each(|segment| segments.remove(segment))
}
