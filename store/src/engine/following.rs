//! The store of a copy. It has no log: each batch of the original's changes goes straight into the index.

use helixfs_wire::{Point, Result};

use super::{Store, write_checkpoint};
use crate::format::{Address, SegmentId, keys};
use crate::index::{self, Changes, Records};
use crate::log::Mark;

pub fn is_following(store: &Store) -> bool {
    store.log.committed().segment() == SegmentId::LAST
}

/// The blocks that the changes name are stable. The changes are too on return, and visible.
pub fn absorb(store: &Store, mut changes: Changes, point: Point) -> Result<()> {
    let replay_from = store.replay_from.lock();
    changes.insert(keys::copied().raw, Some(index::encode(&point)?.into()));
    let file = store.file();
    write_checkpoint(&file, &changes, *replay_from)?;
    let records = Records::new(file.stored()?);
    let _earlier = std::mem::replace(&mut store.lock().records, records);
    Ok(())
}

/// Its next start has a log of its own, from this segment on or after the last that it has.
pub fn leave(store: Store, first: SegmentId) -> Result<()> {
    let segments = &store.log.segments;
    let first = segments.list().last().map_or(first, |last| last.next().max(first));
    Mark::create(segments.disk(), Address::FIRST)?;
    write_checkpoint(&store.file(), &Changes::default(), first.start())
}
