//! Requests that list, delete and restore snapshots.

use helixfs_store::format::{Epoch, Snapshot, Tree, Version};
use helixfs_store::{Index, may_block};
use helixfs_wire::limits::LISTING_PAGE;
use helixfs_wire::{Error, Result, Rights, SnapshotInfo, op};

use crate::access::suspension::Regained;
use crate::access::{Event, snapshots};
use crate::agent::request::{Call, Growth, Scope, checked};
use crate::commits::in_doubt;

pub fn list(call: Call<'_>, op: &op::ListSnapshots) -> Result<(Vec<SnapshotInfo>, Option<u64>)> {
    checked::read_by_token(call, &op.token, |index, scope| {
        scope.view.require_history()?;
        in_doubt::require_tree(index, Tree::Live)?;
        let mut page = snapshots::list(index, Epoch(op.from), LISTING_PAGE + 1)?;
        let next = page.get(LISTING_PAGE).map(|(epoch, _)| epoch.0);
        page.truncate(LISTING_PAGE);
        let describe = |(Epoch(number), snapshot): (Epoch, Snapshot)| SnapshotInfo {
            number,
            name: snapshot.name,
            created: snapshot.created,
            non_exhaustive: (),
        };
        Ok((page.into_iter().map(describe).collect(), next))
    })
}

pub async fn delete(call: Call<'_>, op: &op::DeleteSnapshot) -> Result<()> {
    checked::change_by_token(call, &op.token, Growth::None, |transaction, scope| {
        scope.require_administrator()?;
        call.audit(Event::SnapshotDeleted { by: scope.giver(), name: op.name.clone() });
        snapshots::delete(transaction, &op.name)
    })
    .await?;
    call.core.maintenance.reclaimer().due.wake();
    Ok(())
}

pub async fn restore(
    call: Call<'_>,
    op::RestoreSnapshot { token, name }: &op::RestoreSnapshot,
) -> Result<()> {
    let undo =
        format!("before-restore-{}", call.core.store.read(|index| Ok(index.timeline.epoch.0))?).parse()?;
    rewind(call, &op::Rewind { token: *token, name: name.clone(), undo: Some(undo) }).await.map(drop)
}

pub async fn rewind(call: Call<'_>, op: &op::Rewind) -> Result<u64> {
    let find = |index: &Index<'_>, scope: &Scope<'_>| {
        scope.require_administrator()?;
        scope.require(Rights::READ | Rights::WRITE | Rights::LINK | Rights::UNLINK)?;
        snapshots::find(index, op.name.as_str().as_bytes())?.ok_or(Error::NotFound)
    };
    let snapshot = checked::read_by_token(call, &op.token, |index, scope| find(index, &scope))?;
    let regained = may_block(|| Regained::find(&call.core.store, snapshot))?;
    let suspended = checked::change_by_token(call, &op.token, Growth::None, |transaction, scope| {
        if find(transaction, &scope)? != snapshot {
            return Err(Error::ChangedMeanwhile);
        }
        in_doubt::require_none(transaction)?;
        let (by, suspended) = (scope.giver(), regained.suspend(transaction)?);
        if let Some(name) = &op.undo {
            let (epoch, now) = (snapshots::prepare(transaction, name)?, transaction.now);
            snapshots::create(transaction, epoch, name, now)?;
            call.audit(Event::Snapshot { by, name: name.clone() });
        }
        snapshots::restore(transaction, &op.name)?;
        call.audit(Event::Restore { by, name: op.name.clone() });
        suspended.iter().for_each(|&grant| call.audit(Event::Suspended { by, grant }));
        call.opens().forget_unlinking(Version::LIVE);
        call.core.open.break_live_locks(transaction)?;
        let held = call.instances().held().into_iter();
        held.filter(|instance| instance.tree == Tree::Live)
            .for_each(|instance| instance.end(Error::LockBroken));
        Ok(suspended.len() as u64)
    })
    .await?;
    call.core.maintenance.reclaimer().due.wake();
    Ok(suspended)
}
