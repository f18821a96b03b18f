//! The request that reads the changes below a folder.

use helixfs_wire::op::{self, ChangePage};
use helixfs_wire::{Access, Result, Rights};
use tokio::time::{Instant, timeout_at};

use super::walks::require_listable;
use crate::agent::request::{Call, paths};
use crate::limits;

pub async fn read(call: Call<'_>, op: &op::ReadChanges) -> Result<ChangePage> {
    // A journal that is waited for must not seem idle.
    let (deadline, mut permit) =
        (Instant::now() + call.caller.timeout.min(limits::JOURNAL_IDLENESS / 2), None);
    loop {
        let journal = call.core.store.read(|index| {
            let (scope, mut top) = paths::locate(call, index, &op.at)?;
            scope.require(Rights::READ)?;
            // A file that is not a share's root is watched through its folder.
            let allowed = match top.directory() {
                Err(_) if op.at.path.is_empty() => scope.require_content(&top, Access::READ, None),
                Err(error) => return Err(error),
                Ok(_) => require_listable(index, &scope, &top),
            };
            match allowed {
                // Changes are worth hearing of while a lock keeps readers out.
                Err(error) if !error.is_passing() => return Err(error),
                // The journal finds its view by the record.
                _ => scope.node(&top),
            };
            call.core.open.journals.of(&scope.view, top.id)
        })?;
        let (news, page) = (journal.news.notified(), journal.read(op.since));
        permit = permit.or_else(|| call.start_waiting());
        if Some(page.start) != op.since
            || !page.changes.is_empty()
            || permit.is_none()
            || Instant::now() >= deadline
        {
            return Ok(page);
        }
        let _ = timeout_at(deadline, news).await;
    }
}
