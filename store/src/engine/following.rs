//! The store of a mirror. It has no log, and cannot change its own records: each batch of the primary's changes goes
//! straight into the index.

use helixfs_wire::{Point, Result};

use super::Store;
use crate::format::{Address, SegmentId, keys};
use crate::index::{self, Changes, Records};
use crate::log::Mark;

pub fn is_following(store: &Store) -> bool {
    store.log.committed().segment() == SegmentId::LAST
}

/// The caller has synced the blocks that the changes name. The changes are stable and visible on return.
pub fn absorb(store: &Store, mut changes: Changes, point: Point) -> Result<()> {
    let replay_from = store.replay_from.lock();
    changes.insert(keys::copied().raw, Some(index::encode(&point)?.into()));
    let file = store.file();
    file.write_checkpoint(&changes, *replay_from)?;
    let records = Records::new(file.stored()?);
    let _earlier = std::mem::replace(&mut store.lock().records, records);
    Ok(())
}

/// Stops following. The next start has a log of its own, from `first` or after the last segment, whichever is later.
pub fn leave(store: Store, first: SegmentId) -> Result<()> {
    let segments = &store.log.segments;
    let first = segments.list().last().map_or(first, |last| last.next().max(first));
    Mark::create(segments.disk(), Address::FIRST)?;
    store.file().write_checkpoint(&Changes::default(), first.start())
}
