//! Rolls a volume back to a snapshot, by itself or as its part of a commit across volumes.

use helixfs_store::format::{Epoch, Tree, Version, keys};
use helixfs_store::{Index, Transaction, may_block};
use helixfs_wire::op::{self, SnapshotRestore};
use helixfs_wire::{Error, GrantId, Outcome, Result, Rights, Token, TransactionId};

use crate::access::suspension::Regained;
use crate::access::{Event, snapshots};
use crate::agent::request::{Call, Growth, Scope, checked};
use crate::commits::in_doubt;

pub async fn restore(call: Call<'_>, op: &op::RestoreSnapshot) -> Result<()> {
    let epoch = call.core.store.read(|index| Ok(index.timeline.epoch.0))?;
    let undo = Some(format!("before-restore-{epoch}").parse()?);
    restore_alone(call, &op.token, &SnapshotRestore { name: op.name.clone(), undo }).await
}

pub async fn restore_alone(call: Call<'_>, token: &Token, restore: &SnapshotRestore) -> Result<()> {
    let snapshot = checked::read_by_token(call, token, |index, scope| check(index, &scope, restore))?;
    let regained = may_block(|| Regained::find(&call.core.store, snapshot))?;
    checked::change_by_token(call, token, Growth::SMALL, |transaction, scope| {
        if check(transaction, &scope, restore)? != snapshot {
            return Err(Error::ChangedMeanwhile);
        }
        apply(call, transaction, scope.giver(), restore, &regained)
    })
    .await
}

/// Fails unless [`apply`] would succeed. That stays so for as long as the live tree is locked.
pub fn check(index: &Index<'_>, scope: &Scope<'_>, restore: &SnapshotRestore) -> Result<Epoch> {
    scope.require_administrator()?;
    scope.require(Rights::READ | Rights::WRITE | Rights::LINK | Rights::UNLINK)?;
    in_doubt::require_none(index)?;
    // Rewinding may copy every record, and no space is freed until it has ended.
    if !scope.call.core.store.log.space.can_keep(scope.call.core.store.index_bytes()) {
        return Err(Error::NoSpace);
    }
    let snapshot = find(index, restore)?.ok_or(Error::NotFound)?;
    restore.undo.iter().try_for_each(|name| snapshots::require_room(index, name))?;
    snapshots::require_no_restore(index).map(|()| snapshot)
}

fn find(index: &Index<'_>, restore: &SnapshotRestore) -> Result<Option<Epoch>> {
    snapshots::find(index, restore.name.as_str().as_bytes())
}

/// What a transaction in doubt would bring back, if it is a restore. Call it just before the transaction is settled.
pub fn regained_by(call: Call<'_>, id: TransactionId, outcome: Outcome) -> Result<Option<Regained>> {
    let snapshot = call.core.store.read(|index| {
        let restore = index.get(&keys::prepare_record(id))?.and_then(|prepare| prepare.restore);
        restore.filter(|_| outcome == Outcome::Commit).map_or(Ok(None), |restore| find(index, &restore))
    })?;
    snapshot.map(|snapshot| may_block(|| Regained::find(&call.core.store, snapshot))).transpose()
}

pub fn apply(
    call: Call<'_>,
    transaction: &mut Transaction<'_>,
    by: GrantId,
    SnapshotRestore { name, undo }: &SnapshotRestore,
    regained: &Regained,
) -> Result<()> {
    let suspended = regained.suspend(transaction)?;
    if let Some(name) = undo {
        let (epoch, now) = (snapshots::prepare(transaction, name)?, transaction.now);
        snapshots::create(transaction, epoch, name, now)?;
        call.audit(Event::Snapshot { by, name: name.clone() });
    }
    snapshots::restore(transaction, name)?;
    call.audit(Event::Restore { by, name: name.clone() });
    suspended.into_iter().for_each(|grant| call.audit(Event::Suspended { by, grant }));
    call.opens().forget_unlinking(Version::LIVE);
    call.core.open.break_live_locks(transaction)?;
    let held = call.instances().held().into_iter();
    held.filter(|instance| instance.tree == Tree::Live).for_each(|instance| instance.end(Error::LockBroken));
    call.core.maintenance.reclaimer().due.wake();
    Ok(())
}
