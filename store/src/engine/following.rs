//! The store of a mirror. It cannot change its own records: it only applies the commits of its primary's log.

use helixfs_wire::{Point, Result};

use super::Store;
use crate::format::{Address, RawKey, SegmentId, keys};
use crate::index::{self, Changes, Value};
use crate::log::Mark;

pub fn is_following(store: &Store) -> bool {
    store.log.committed().segment() == SegmentId::LAST
}

/// Makes one commit visible. The caller has it on the disk, with the blocks that it names.
pub fn apply(store: &Store, changes: Vec<(RawKey, Value)>, point: Point) -> Result<()> {
    let copied = (keys::copied().raw, Some(index::encode(&point)?.into()));
    let records = &mut store.lock().records;
    changes.into_iter().chain([copied]).for_each(|(key, value)| drop(records.set(key, value)));
    Ok(())
}

pub fn is_checkpoint_due(store: &Store) -> bool {
    store.state.read().records.unstored().1 as usize >= store.pacing.overlay_bytes()
}

/// Moves what has been applied into the index file, after which the log before it is needed only for its blocks.
pub fn checkpoint(store: &Store) -> Result<()> {
    let replay_from = store.replay_from.lock();
    let changes = store.lock().records.begin_checkpoint();
    if changes.count() > 0 {
        let file = store.file();
        let stored = file.write_checkpoint(&changes, *replay_from).and_then(|()| file.stored())?;
        let _earlier = store.lock().records.end_checkpoint(stored);
        store.pacing.note_checkpoint(file.take_written_bytes());
    }
    Ok(())
}

/// Stops following. The next start has a log of its own, from `first` or after the last segment, whichever is later.
pub fn leave(store: Store, first: SegmentId) -> Result<()> {
    let segments = &store.log.segments;
    let first = segments.list().last().map_or(first, |last| last.next().max(first));
    Mark::create(segments.disk(), Address::FIRST)?;
    store.file().write_checkpoint(&Changes::default(), first.start())
}
