//! Requests that apply batches of edits in order.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use helixfs_store::Index;
use helixfs_wire::limits::BATCH;
use helixfs_wire::op::{self, Desired, DesiredBody, Durability, Edit};
use helixfs_wire::{Error, Result, TreePath};

use super::editor::{self, Editor};
use super::{Slice, drafts};
use crate::agent::request::{Call, Growth, paths};
use crate::limits;

/// The data of a slice, after which it takes no more edits.
const SLICE_BYTES: usize = 256 << 10;

pub async fn apply(call: Call<'_>, op: &op::Apply) -> Result<()> {
    // With a request id, each edit would look like a repeat of the one before.
    if call.caller.request.is_some() || op.edits.len() > BATCH {
        return Err(Error::invalid("the batch is too large, or has a request id"));
    }
    let (scope, _) = call.core.store.read(|index| paths::locate_path(call, index, &op.top.root, &[]))?;
    let share = scope.view.lineage.top_share();
    let stream = call.core.open.batches.get_or_open((call.agent, op.open), share, AtomicUsize::default)?;
    let (turn, done) = (stream.turn(op.number).await?, &stream.state);
    // A slice that fails is taken again an edit at a time, so that all before the cause is made.
    let mut singly = 0;
    while let Some(rest @ [(path, edit), ..]) = op.edits.get(done.load(Relaxed)..) {
        let (edits, growth) = plan(&rest[..rest.len().min(if singly > 0 { 1 } else { limits::SLICE })]);
        let count = match (slice(call, op, edits, growth).await, edit) {
            (Err(_), _) if edits.len() > 1 => {
                singly = edits.len();
                continue;
            }
            (Err(Error::ChangedMeanwhile), Edit::Ensure(desired)) => {
                Box::pin(copy_out(call, op, path, desired)).await?
            }
            (count, _) => count?,
        };
        singly = singly.saturating_sub(count);
        done.fetch_add(count, Relaxed);
        tokio::task::yield_now().await;
    }
    done.store(0, Relaxed);
    turn.finish();
    if op.durability == Durability::Soon {
        Ok(())
    } else {
        call.core.queue.synced(&call.core.store.log).await
    }
}

pub fn abort(call: Call<'_>, op: &op::AbortApply) -> Result<u32> {
    Ok(call
        .core
        .open
        .batches
        .close(call.agent, op.open)
        .map_or(0, |stream| stream.state.load(Relaxed) as u32))
}

/// The edits of the next slice. Those that add nothing go together, since a full disk still takes them.
fn plan(edits: &[(TreePath, Edit)]) -> (&[(TreePath, Edit)], Growth) {
    let added = |edit: &Edit| match edit {
        Edit::Remove | Edit::Rename { .. } | Edit::Set(_) => None,
        Edit::Ensure(desired) => match &desired.body {
            DesiredBody::Existing if desired.xattrs.is_empty() => None,
            DesiredBody::Data(data) => Some(data.len() + desired.xattrs.byte_count()),
            _ => Some(desired.xattrs.byte_count()),
        },
        _ => Some(0),
    };
    let (mut count, mut bytes) = (0, added(&edits[0].1).and(Some(0)));
    for more in edits.iter().map(|(_, edit)| added(edit)) {
        if bytes >= Some(SLICE_BYTES) || (bytes.is_none() && more.is_some()) {
            break;
        }
        (count, bytes) = (count + 1, bytes.map(|bytes| bytes + more.unwrap_or(0)));
    }
    (&edits[..count], bytes.map_or(Growth::IN_PLACE, Growth::Bytes))
}

/// Makes some of the edits in one transaction, and says how many.
async fn slice(call: Call<'_>, op: &op::Apply, edits: &[(TreePath, Edit)], growth: Growth) -> Result<usize> {
    let enter = |index: &Index<'_>| paths::locate_path(call, index, &op.top.root, &[]);
    let made = call.transact(enter, growth, Durability::Soon, |transaction, (_, root)| {
        let mut editor = Editor::new(call, &op.top.root, &op.top.path);
        // In an instance, a rollback would not take an earlier edit back.
        let (mut slice, mut count) = (Slice::of(if root.private.is_some() { 1 } else { edits.len() }), 0);
        for (path, edit) in edits {
            editor.edit(transaction, path, edit)?;
            count += 1;
            if !slice.goes_on() {
                break;
            }
        }
        Ok(count)
    });
    let count = made.await?;
    for (_, edit) in &edits[..count] {
        editor::close(call, edit);
        if let Edit::Ensure(desired) = edit
            && let DesiredBody::Data(data) = &desired.body
        {
            call.core.status.count_written(data.len());
        }
    }
    Ok(count)
}

/// A file that has changed since its walk's moment has no blocks to share, so those of that moment are copied.
async fn copy_out(call: Call<'_>, op: &op::Apply, path: &TreePath, desired: &Desired) -> Result<usize> {
    let DesiredBody::Shared { walk, file, .. } = desired.body else { return Err(Error::ChangedMeanwhile) };
    // No file is open under the number of a stream.
    let copied = async {
        let file = drafts::copy_of(call, (walk, file), op.top.join(path)?, op.open).await?;
        let desired = Desired { body: DesiredBody::Draft { file, open: op.open }, ..desired.clone() };
        slice(call, op, &[(path.clone(), Edit::Ensure(desired.into()))], Growth::SMALL).await
    };
    copied.await.inspect_err(|_| call.core.open.close_file(call.agent, op.open))
}
