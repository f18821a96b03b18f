//! Snapshots: pinned epochs with names.

use helixfs_store::format::{Epoch, Rewind, Snapshot, keys};
use helixfs_store::{Index, Transaction, Until, history};
use helixfs_wire::{Error, PlainName, Result, Timestamp};

use crate::limits;

pub fn find(index: &Index<'_>, name: &[u8]) -> Result<Option<Epoch>> {
    index.get(&keys::snapshot_named(name))
}

pub fn list(index: &Index<'_>, from: Epoch, limit: usize) -> Result<Vec<(Epoch, Snapshot)>> {
    let records = index.scan(&keys::snapshot(from), Until::EndOfTable, limit)?;
    Ok(records.into_iter().map(|(key, snapshot)| (Epoch(key.id), snapshot)).collect())
}

/// An epoch cannot end until the stored records have been rewound.
pub fn require_no_restore(index: &Index<'_>) -> Result<()> {
    index.timeline.rewind.map_or(Ok(()), |_| Err(Error::Restoring))
}

pub fn freeze(transaction: &mut Transaction<'_>) -> Result<Epoch> {
    require_no_restore(transaction).and_then(|()| history::freeze(transaction))
}

/// Fails if the name is taken, or the volume has all the snapshots that it can have.
pub fn require_room(index: &Index<'_>, name: &PlainName) -> Result<()> {
    if find(index, name.as_str().as_bytes())?.is_some() {
        return Err(Error::Exists);
    }
    if index.get_or_default(&keys::snapshots())?.count >= limits::SNAPSHOTS {
        return Err(Error::too_many("snapshots; delete some first"));
    }
    Ok(())
}

/// Freezes the tree for a snapshot. The caller keeps the name free until it calls [`create`] or unpins.
pub fn prepare(transaction: &mut Transaction<'_>, name: &PlainName) -> Result<Epoch> {
    require_room(transaction, name).and_then(|()| freeze(transaction))
}

pub fn create(
    transaction: &mut Transaction<'_>,
    epoch: Epoch,
    name: &PlainName,
    created: Timestamp,
) -> Result<()> {
    transaction.put(keys::snapshot_named(name.as_str().as_bytes()), &epoch)?;
    let last_grant = Some(transaction.totals.last_grant);
    transaction.put(keys::snapshot(epoch), &Snapshot { name: name.clone(), created, last_grant })?;
    count(transaction, 1)
}

pub fn delete(transaction: &mut Transaction<'_>, name: &PlainName) -> Result<()> {
    let epoch = find(transaction, name.as_str().as_bytes())?.ok_or(Error::NotFound)?;
    transaction.remove(keys::snapshot_named(name.as_str().as_bytes()))?;
    transaction.remove(keys::snapshot(epoch))?;
    transaction.note_revocation();
    count(transaction, -1)?;
    history::unpin(transaction, epoch)
}

/// The live tree reads as the snapshot from now on. The reclaimer does the rest.
pub fn restore(transaction: &mut Transaction<'_>, name: &PlainName) -> Result<()> {
    let to = find(transaction, name.as_str().as_bytes())?.ok_or(Error::NotFound)?;
    // Pinning the last epoch sends what the restore displaces to the past, where the pruner frees it.
    let since = freeze(transaction)?.next();
    history::pin(transaction, to)?;
    transaction.change_timeline(|timeline| timeline.rewind = Some(Rewind { to, since }))
}

fn count(transaction: &mut Transaction<'_>, change: i64) -> Result<()> {
    let mut snapshots = transaction.get_or_default(&keys::snapshots())?;
    snapshots.count = snapshots.count.saturating_add_signed(change);
    snapshots.changed = transaction.now.max(snapshots.changed.successor());
    transaction.put(keys::snapshots(), &snapshots)
}
