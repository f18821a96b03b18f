//! Lets a walk read its tree as of one moment.
//!
//! While nothing in the tree changes, the live records are that moment, and cost nothing. The first transaction to
//! change it leaves an image of the records as they were. Unlike a snapshot, that writes nothing, and works for a fork too.

use std::sync::{Arc, Weak};

use helixfs_store::format::{SegmentId, Timeline, Tree};
use helixfs_store::index::Records;
use helixfs_store::log::RetentionPin;
use helixfs_store::{Index, Store, Transaction};
use helixfs_wire::{Error, ObjectId, Result};
use parking_lot::Mutex;

use super::subscribers::Subscribers;
use crate::limits;

#[derive(Default)]
pub struct Isolations {
    unchanged: Subscribers<Isolation>,
    /// Those that have an image, or had one.
    changed: Mutex<Vec<Weak<Isolation>>>,
}

#[derive(Default)]
pub struct Isolation(Mutex<State>);

#[derive(Clone, Default)]
enum State {
    #[default]
    Unchanged,
    Changed(Arc<Image>),
    Lost,
}

pub struct Image {
    records: Records,
    timeline: Timeline,
    /// Keeps the blocks that the records name.
    pin: Arc<RetentionPin>,
    index_bytes: u64,
}

impl Image {
    pub fn index(&self) -> Index<'_> {
        // What was in doubt then had not happened, and would stay in doubt here for ever.
        Index::with_timeline(&self.records, Timeline { prepared: 0, ..self.timeline }, Tree::Live)
    }
}

impl Isolation {
    /// There is none while the live records will do. That holds for as long as the store's lock is held.
    pub fn image(&self) -> Result<Option<Arc<Image>>> {
        match self.0.lock().clone() {
            State::Unchanged => Ok(None),
            State::Changed(image) if !image.pin.is_broken() => Ok(Some(image)),
            _ => Err(Error::invalid(
                "it has changed while it was read, and the server lacks the room to keep what it was; try again, or read a snapshot",
            )),
        }
    }
}

impl Isolations {
    /// Extends an isolation over all below `top`. Call it under the store's lock, before reading there.
    pub fn cover(&self, isolation: &Arc<Isolation>, tree: Tree, top: ObjectId) {
        if !matches!(tree, Tree::Past(_)) && matches!(isolation.image(), Ok(None)) {
            self.unchanged.add(tree, top, isolation);
        }
    }

    /// Call it just before the transaction commits.
    pub fn preserve(&self, store: &Store, transaction: &mut Transaction<'_>) {
        let affected = self.unchanged.affected(transaction);
        if affected.is_empty() {
            return;
        }
        let mut changed = self.changed.lock();
        let images = changed.iter().filter_map(|isolation| isolation.upgrade()?.image().ok()?);
        let mut images =
            Vec::from_iter(images.map(|it| (Arc::as_ptr(&it), it.records.unstored().1 as usize)));
        images.dedup();
        let state = match images.iter().map(|(_, bytes)| bytes).sum::<usize>() < limits::IMAGE_BYTES {
            true => {
                let pin = store.log.pins.add(SegmentId(0)..=store.log.head().address.segment());
                let (records, timeline) =
                    transaction.look_back(|then| (then.records().read_only_copy(), then.timeline));
                State::Changed(Arc::new(Image { records, timeline, pin, index_bytes: store.index_bytes() }))
            }
            false => State::Lost,
        };
        for isolation in affected {
            *isolation.0.lock() = state.clone();
            changed.push(Arc::downgrade(&isolation));
        }
        self.unchanged.retain(|isolation| matches!(*isolation.0.lock(), State::Unchanged));
    }

    /// An image keeps the index from reusing its pages, so it is given up once that costs too much.
    pub fn sweep(&self, store: &Store) {
        self.unchanged.retain(|_| true);
        let changed = {
            let mut changed = self.changed.lock();
            changed.retain(|isolation| isolation.strong_count() > 0);
            changed.clone()
        };
        for isolation in changed.iter().filter_map(Weak::upgrade) {
            let Ok(Some(image)) = isolation.image() else { continue };
            let grown = store.index_bytes().saturating_sub(image.index_bytes);
            if grown > store.log.space.spare_room().min(image.index_bytes + limits::IMAGE_INDEX_BYTES) {
                *isolation.0.lock() = State::Lost;
            }
        }
    }
}
