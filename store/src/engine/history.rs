//! Pins epochs for snapshots and forks, and removes the records of the past that no pinned epoch needs.

use helixfs_wire::Result;

use super::Transaction;
use crate::format::{Birth, Epoch, RawKey, Tree, keys};
use crate::index::versions::{self, Slot};
use crate::index::{self, Index, Until};

/// Whether no other tree can see the record that this one sees, so that it may change in place.
pub fn is_own(index: &Index<'_>, key: &RawKey) -> Result<bool> {
    let slot = || Slot::read(index.records(), &key.in_version(index.tree.version()));
    Ok(match (index.tree, index.timeline.pinned) {
        (Tree::Live, None) => true,
        (Tree::Live, Some(pinned)) => slot()?.is_some_and(|slot| slot.born > pinned),
        (Tree::Fork { .. }, _) => slot()?.is_some(),
        (Tree::Past(_), _) => false,
    })
}

/// Ends the epoch, and pins it.
pub fn freeze(transaction: &mut Transaction<'_>) -> Result<Epoch> {
    let epoch = transaction.timeline.epoch;
    transaction
        .change_timeline(|timeline| (timeline.epoch, timeline.pinned) = (epoch.next(), Some(epoch)))?;
    pin(transaction, epoch).map(|()| epoch)
}

/// The epoch must be pinned already, or have only just ended.
pub fn pin(transaction: &mut Transaction<'_>, epoch: Epoch) -> Result<()> {
    transaction.add_to_count(keys::pin(epoch), 1).map(drop)
}

pub fn unpin(transaction: &mut Transaction<'_>, epoch: Epoch) -> Result<()> {
    if transaction.add_to_count(keys::pin(epoch), -1)? > 0 {
        return Ok(());
    }
    if transaction.timeline.pinned == Some(epoch) {
        let pinned = pin_before(transaction, epoch)?;
        transaction.change_timeline(|timeline| timeline.pinned = pinned)?;
    }
    transaction.put(keys::unpinned(epoch), &())
}

/// The latest pinned epoch before this one.
pub fn pin_before(index: &Index<'_>, epoch: Epoch) -> Result<Option<Epoch>> {
    let Some(before) = epoch.0.checked_sub(1) else { return Ok(None) };
    Ok(index.scan(&keys::pin(Epoch(before)), Until::EndOfTable, 1)?.pop().map(|(key, _)| Epoch(!key.id)))
}

/// Removes a record of the past that no pinned epoch has, and returns it.
pub fn forget(transaction: &mut Transaction<'_>, key: &RawKey, until: Epoch) -> Result<Option<Vec<u8>>> {
    // A restore may have left a tombstone that hid the record.
    if Slot::read(transaction.records(), key)?.is_some_and(|live| live.record.is_none()) {
        transaction.set(key.clone(), None);
    }
    transaction.remove(keys::superseded(until, key))?;
    take(transaction, key.superseded_in(until))
}

/// Removes a stored value that no tree reads any more, and returns its record.
pub fn take(transaction: &mut Transaction<'_>, stored: RawKey) -> Result<Option<Vec<u8>>> {
    let slot = Slot::read(transaction.records(), &stored)?;
    transaction.set(stored, None);
    Ok(slot.and_then(|slot| slot.record))
}

/// The record that [`realign`] took out of the live tree, and the one that it put in.
#[derive(Default)]
pub struct Realigned {
    pub old: Option<Vec<u8>>,
    pub new: Option<Vec<u8>>,
}

/// During a restore, stores under a live key the record that reads of that key already return.
pub fn realign(transaction: &mut Transaction<'_>, key: RawKey) -> Result<Realigned> {
    let (Some(rewind), slot) = (transaction.timeline.rewind, Slot::read(transaction.records(), &key)?) else {
        return Ok(Realigned::default());
    };
    if slot.as_ref().is_some_and(|slot| slot.born <= rewind.to || slot.born >= rewind.since) {
        return Ok(Realigned::default());
    }
    let new = versions::at(transaction.records(), &key, rewind.to)?;
    let birth = index::encode(&Birth { epoch: transaction.timeline.epoch, is_removal: false })?;
    if slot.is_some() || new.is_some() {
        transaction.set_in_tree(key, new.as_ref().map(|record| [&birth[..], record].concat()))?;
    }
    Ok(Realigned { old: slot.and_then(|slot| slot.record), new })
}
