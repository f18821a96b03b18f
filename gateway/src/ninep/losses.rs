//! Tracks which of a session's changes a crash of the volume has lost, so that the loss becomes `EIO`.
//!
//! 9P cannot ask a client to send them again. Nor does the gateway replay them: it would have to keep their data, and
//! could write over another client's newer data.

use std::collections::VecDeque;

use foldhash::HashMap;
use helixfs_wire::{Stamp, WriteEpoch};

use crate::limits;

/// Objects go by their inode numbers.
#[derive(Default)]
pub struct LossTracker {
    /// The latest change to each object that is not known to be stable, by epoch, oldest first.
    unsynced: VecDeque<(WriteEpoch, HashMap<u64, u64>)>,
    latest: Stamp,
    losses: HashMap<u64, Loss>,
    /// Counts the epochs that this session has seen.
    generation: Generation,
    /// Losses up to this generation have been dropped for room, so every object is taken to have had one.
    forgotten: Generation,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Generation(u64);

struct Loss {
    /// The last generation in which a fid could be open without having seen the loss.
    generation: Generation,
    is_reported: bool,
}

impl LossTracker {
    pub fn generation(&self) -> Generation {
        self.generation
    }

    pub fn latest(&self) -> Stamp {
        self.latest
    }

    pub fn is_full(&self) -> bool {
        self.unsynced.back().is_some_and(|(_, changes)| changes.len() >= limits::UNSYNCED_OBJECTS)
    }

    /// The objects that it has memory for.
    pub fn capacity(&self) -> usize {
        self.losses.capacity() + self.unsynced.iter().map(|(_, changes)| changes.capacity()).sum::<usize>()
    }

    pub fn enter(&mut self, epoch: WriteEpoch) {
        if self.unsynced.back().is_none_or(|(last, _)| *last != epoch) {
            self.unsynced.push_back((epoch, HashMap::default()));
            (self.latest, self.generation) =
                (Stamp { epoch, sequence: 0 }, Generation(self.generation.0 + 1));
        }
    }

    pub fn changed(&mut self, inode: u64, stamp: Stamp) {
        self.enter(stamp.epoch);
        self.latest.sequence = self.latest.sequence.max(stamp.sequence);
        if let Some((_, changes)) = self.unsynced.back_mut() {
            let latest = changes.entry(inode).or_default();
            *latest = stamp.sequence.max(*latest);
        }
    }

    /// A sync that was sent when the latest change was `before` has been answered in `epoch`.
    pub fn synced(&mut self, before: Stamp, epoch: WriteEpoch) {
        self.enter(epoch);
        if let Some((_, changes)) = self.unsynced.back_mut().filter(|_| before.epoch == epoch) {
            changes.retain(|_, sequence| *sequence > before.sequence);
            changes.shrink_to(limits::UNSYNCED_BATCH / 4);
        }
    }

    /// An epoch that has ended, and of which it is not yet known what survived.
    pub fn unresolved_epoch(&self) -> Option<WriteEpoch> {
        self.unsynced.front().filter(|_| self.unsynced.len() > 1).map(|(epoch, _)| *epoch)
    }

    pub fn resolve_epoch(&mut self, epoch: WriteEpoch, last_stable: u64) {
        if self.unresolved_epoch() != Some(epoch) {
            return;
        }
        let generation = Generation(self.generation.0 + 1 - self.unsynced.len() as u64);
        if self.losses.len() > limits::UNSYNCED_OBJECTS {
            self.forgotten = self.losses.drain().map(|(_, loss)| loss.generation).max().unwrap_or(generation);
        }
        let changes = self.unsynced.pop_front().into_iter().flat_map(|(_, changes)| changes);
        let lost = changes.filter(|(_, sequence)| *sequence > last_stable);
        self.losses.extend(lost.map(|(inode, _)| (inode, Loss { generation, is_reported: false })));
    }

    /// Whether the object has lost a change since a fid was opened in `generation`. That fid stays failed.
    pub fn has_lost_since(&mut self, inode: u64, generation: Generation) -> bool {
        let loss = self.losses.get_mut(&inode).filter(|loss| generation <= loss.generation);
        loss.map(|loss| loss.is_reported = true).is_some()
            || (generation <= self.forgotten && self.forgotten.0 > 0)
    }

    /// Whether the object has a loss that nobody has been told of. The loss then counts as reported.
    pub fn take_unreported(&mut self, inode: u64) -> bool {
        self.losses.get_mut(&inode).is_some_and(|loss| !std::mem::replace(&mut loss.is_reported, true))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: WriteEpoch = WriteEpoch([1; 8]);
    const SECOND: WriteEpoch = WriteEpoch([2; 8]);

    #[test]
    fn only_changes_after_the_last_stable_one_are_lost() {
        let mut tracker = LossTracker::default();
        for inode in 1..=3 {
            tracker.changed(inode, Stamp { epoch: FIRST, sequence: inode * 10 });
        }
        let before_crash = tracker.generation();
        tracker.enter(SECOND);
        tracker.resolve_epoch(FIRST, 10);
        assert_eq!(tracker.unresolved_epoch(), None);
        assert!(!tracker.has_lost_since(1, before_crash) && !tracker.take_unreported(1));
        assert!(tracker.has_lost_since(2, before_crash) && tracker.has_lost_since(2, before_crash));
        assert!(!tracker.has_lost_since(2, tracker.generation()) && !tracker.take_unreported(2));
        assert!(tracker.take_unreported(3) && !tracker.take_unreported(3));
    }

    #[test]
    fn a_sync_covers_only_what_came_before_it_in_its_own_epoch() {
        let mut tracker = LossTracker::default();
        tracker.changed(1, Stamp { epoch: FIRST, sequence: 1 });
        let before = tracker.latest();
        tracker.changed(2, Stamp { epoch: FIRST, sequence: 2 });
        tracker.synced(before, FIRST);
        tracker.synced(tracker.latest(), SECOND);
        tracker.resolve_epoch(FIRST, 0);
        assert_eq!([1, 2].map(|inode| tracker.take_unreported(inode)), [false, true]);
    }
}
