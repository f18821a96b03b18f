//! Which of a session's changes a crash of the volume has lost. 9P cannot ask a client to send them
//! again, so the loss must become an error.

use std::collections::VecDeque;

use foldhash::HashMap;
use helixfs_wire::{Stamp, WriteEpoch};

use crate::limits;

/// Objects go by their inode numbers.
#[derive(Default)]
pub struct Ledger {
    /// The latest change to each object that is not known to be stable, by epoch, oldest first.
    unsynced: VecDeque<(WriteEpoch, HashMap<u64, u64>)>,
    latest: Stamp,
    losses: HashMap<u64, Loss>,
    /// Counts the epochs that this session has seen.
    era: Era,
    /// Losses up to this era have been dropped for room, so every object is taken to have had one.
    forgotten: Era,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Era(u64);

struct Loss {
    /// The last one in which a fid could be open without having seen the loss.
    era: Era,
    is_reported: bool,
}

impl Ledger {
    pub fn era(&self) -> Era {
        self.era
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
            (self.latest, self.era) = (Stamp { epoch, sequence: 0 }, Era(self.era.0 + 1));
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
            changes.shrink_to(limits::LEDGER_BATCH / 4);
        }
    }

    /// An epoch that has ended, and of which it is not yet known what survived.
    pub fn unsettled(&self) -> Option<WriteEpoch> {
        self.unsynced.front().filter(|_| self.unsynced.len() > 1).map(|(epoch, _)| *epoch)
    }

    pub fn settle(&mut self, epoch: WriteEpoch, survivor: u64) {
        if self.unsettled() != Some(epoch) {
            return;
        }
        let era = Era(self.era.0 + 1 - self.unsynced.len() as u64);
        if self.losses.len() > limits::UNSYNCED_OBJECTS {
            self.forgotten = self.losses.drain().map(|(_, loss)| loss.era).max().unwrap_or(era);
        }
        let changes = self.unsynced.pop_front().into_iter().flat_map(|(_, changes)| changes);
        let lost = changes.filter(|(_, sequence)| *sequence > survivor);
        self.losses.extend(lost.map(|(inode, _)| (inode, Loss { era, is_reported: false })));
    }

    /// Whether the object has lost a change since a fid was opened in `era`. That fid stays failed.
    pub fn has_lost_since(&mut self, inode: u64, era: Era) -> bool {
        let loss = self.losses.get_mut(&inode).filter(|loss| era <= loss.era);
        loss.map(|loss| loss.is_reported = true).is_some() || (era <= self.forgotten && self.forgotten.0 > 0)
    }

    /// Whether it has a loss that nobody has been told of. Someone now is.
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
    fn only_changes_after_the_survivor_are_lost() {
        let mut ledger = Ledger::default();
        for inode in 1..=3 {
            ledger.changed(inode, Stamp { epoch: FIRST, sequence: inode * 10 });
        }
        let before_crash = ledger.era();
        ledger.enter(SECOND);
        ledger.settle(FIRST, 10);
        assert_eq!(ledger.unsettled(), None);
        assert!(!ledger.has_lost_since(1, before_crash) && !ledger.take_unreported(1));
        assert!(ledger.has_lost_since(2, before_crash) && ledger.has_lost_since(2, before_crash));
        assert!(!ledger.has_lost_since(2, ledger.era()) && !ledger.take_unreported(2));
        assert!(ledger.take_unreported(3) && !ledger.take_unreported(3));
    }

    #[test]
    fn a_sync_covers_only_what_came_before_it_in_its_own_epoch() {
        let mut ledger = Ledger::default();
        ledger.changed(1, Stamp { epoch: FIRST, sequence: 1 });
        let before = ledger.latest();
        ledger.changed(2, Stamp { epoch: FIRST, sequence: 2 });
        ledger.synced(before, FIRST);
        ledger.synced(ledger.latest(), SECOND);
        ledger.settle(FIRST, 0);
        assert_eq!([1, 2].map(|inode| ledger.take_unreported(inode)), [false, true]);
    }
}
