//! Requests that list and delete snapshots.

use helixfs_store::format::{Epoch, Snapshot, Tree};
use helixfs_wire::limits::LISTING_PAGE;
use helixfs_wire::{Result, SnapshotInfo, op};

use crate::access::{Event, snapshots};
use crate::agent::request::{Call, Growth, checked};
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
        in_doubt::require_tree(transaction, Tree::Live)?;
        call.audit(Event::SnapshotDeleted { by: scope.giver(), name: op.name.clone() });
        snapshots::delete(transaction, &op.name)
    })
    .await?;
    call.core.maintenance.reclaimer().due.wake();
    Ok(())
}
