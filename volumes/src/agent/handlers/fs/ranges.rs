//! Requests on ranges of a file that move no data: finding and making holes, preallocating, and cloning.

use helixfs_store::format::BLOCK;
use helixfs_wire::{Access, Change, Error, Handle, Mode, OpenId, Result, Span, limits, op};

use super::files;
use crate::agent::request::{Call, Growth, Scope, checked};
use crate::fs::content::{self, Wanted, preallocation};
use crate::open_state::check_span;

/// The first offset of the wanted kind, if there is one, and the file's size. As lseek(2), it takes any opening.
fn seek(
    call: Call<'_>,
    (file, open): (&Handle, Option<OpenId>),
    offset: u64,
    wanted: Wanted,
) -> Result<(Option<u64>, u64)> {
    checked::read(call, file, |index, scope, inode| {
        let writes_only = open.is_some_and(|open| scope.opened_for(&inode, open) == Ok(Access::WRITE));
        let content = inode.file()?.content;
        scope.require_content(&inode, if writes_only { Access::WRITE } else { Access::READ }, open)?;
        scope.act_as(&inode, Mode::ReadCopy)?;
        Ok((content::seek(index, content, offset, wanted)?, content.size))
    })
}

pub fn find_data(call: Call<'_>, op: &op::FindData) -> Result<Option<u64>> {
    seek(call, (&op.file, op.open), op.offset, Wanted::Data).map(|(found, _)| found)
}

pub fn find_hole(call: Call<'_>, op: &op::FindHole) -> Result<(u64, u64)> {
    seek(call, (&op.file, op.open), op.offset, Wanted::Hole)
        .map(|(found, size)| (found.unwrap_or(size), size))
}

fn end_of(span: Span) -> Result<u64> {
    check_span(span).map(|()| span.last.saturating_add(1))
}

/// Every write takes new space on the disk, so none can be set aside there. The disk must have room for the range now.
pub async fn allocate(call: Call<'_>, op: &op::Allocate) -> Result<Change> {
    let (start, end) = (op.span.first, end_of(op.span)?);
    checked::change(call, &op.file, Growth::SMALL, op.durability, |transaction, scope, mut inode| {
        let (before, size) = (inode.before(), scope.content(&inode, Access::WRITE, op.open)?.size);
        if end > size {
            files::resize(transaction, scope, &mut inode, end)?;
        }
        scope.quotas().bring_in(transaction, &mut inode)?;
        let (unwritten, file) = (inode.unwritten_bytes(), inode.file_mut(transaction)?);
        preallocation::add(transaction, file, start / BLOCK as u64..end.div_ceil(BLOCK as u64))?;
        if inode.unwritten_bytes().saturating_sub(unwritten) > transaction.log.space.free_bytes() {
            return Err(Error::NoSpace);
        }
        inode.save(transaction).map(|()| scope.change(before, &inode))
    })
    .await
}

pub async fn deallocate(call: Call<'_>, op: &op::Deallocate) -> Result<Change> {
    let (start, end) = (op.span.first, end_of(op.span)?);
    // A block that is only partly in the range is written anew.
    let is_ragged = |edge: &u64| *edge < limits::FILE_SIZE && !edge.is_multiple_of(BLOCK as u64);
    let rewritten = [start, end].into_iter().filter(is_ragged).count() * BLOCK;
    let is_long = end - start >= limits::TRANSFER as u64;
    let growth = if is_long { Growth::IN_PLACE } else { Growth::Net(rewritten) };
    checked::change(call, &op.file, growth, op.durability, |transaction, scope, mut inode| {
        let before = inode.before();
        scope.content(&inode, Access::WRITE, op.open)?;
        let file = inode.file_mut(transaction)?;
        content::punch(transaction, &mut file.content, start..end)?;
        let whole_end = if end < file.content.size { end / BLOCK as u64 } else { u64::MAX };
        preallocation::remove(transaction, file, start.div_ceil(BLOCK as u64)..whole_end)?;
        inode.note_written(rewritten as u64);
        files::note_new_content(transaction, scope, &mut inode)?;
        inode.save(transaction).map(|()| scope.change(before, &inode))
    })
    .await
}

/// Shares only whole files. Sharing subtrees would let a few calls double a file's counted size without bound.
pub async fn clone(call: Call<'_>, op: &op::CloneContent) -> Result<Option<Change>> {
    if op.from.volume != op.to.volume {
        return Err(Error::CrossView);
    }
    checked::change(call, &op.to, Growth::SMALL, op.durability, |transaction, scope, mut target| {
        let (source_scope, source) = Scope::of_handle(call, transaction, &op.from)?;
        let size = source_scope.content(&source, Access::READ, op.from_open)?.size;
        let (before, old) = (target.before(), scope.content(&target, Access::WRITE, op.to_open)?);
        if op.length.is_some_and(|length| length != size) || old.size > size {
            return Ok(None);
        }
        files::take_content(transaction, scope, &mut target, &source)?;
        target.save(transaction).map(|()| Some(scope.change(before, &target)))
    })
    .await
}
