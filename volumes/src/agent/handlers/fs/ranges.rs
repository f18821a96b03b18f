//! Requests on ranges of a file that move no data: finding and making holes, and cloning.

use helixfs_store::format::BLOCK;
use helixfs_wire::{Access, Change, Error, Handle, OpenId, Result, Span, limits, op};

use super::files;
use crate::access::Gauges;
use crate::agent::request::{Call, Growth, Scope, checked};
use crate::fs::content::{self, Wanted};
use crate::open_state::check_span;

/// The first offset of the wanted kind, if there is one, and the file's size.
fn seek(
    call: Call<'_>,
    (file, open): (&Handle, Option<OpenId>),
    offset: u64,
    wanted: Wanted,
) -> Result<(Option<u64>, u64)> {
    checked::read(call, file, |index, scope, inode| {
        let content = scope.content(&inode, Access::READ, open)?;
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

pub async fn allocate(call: Call<'_>, op: &op::Allocate) -> Result<Change> {
    let (start, end) = (op.span.first, end_of(op.span)?);
    checked::change(call, &op.file, Growth::SMALL, op.durability, |transaction, scope, mut inode| {
        let (before, size) = (inode.before(), scope.content(&inode, Access::WRITE, op.open)?.size);
        if end > size {
            files::resize(transaction, scope, &mut inode, end)?;
        }
        let unwritten = end - start - size.min(end).saturating_sub(start).min(inode.content_bytes());
        if unwritten > transaction.log.free_bytes() {
            return Err(Error::NoSpace);
        }
        let gauges = Gauges::read(transaction, &scope.view.lineage)?.around(transaction, &inode)?;
        let mut rooms =
            gauges.iter().filter_map(|gauge| Some(gauge.quota.bytes?.saturating_sub(gauge.usage.bytes)));
        if rooms.any(|room| unwritten > room) {
            return Err(Error::QuotaExceeded);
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
    let growth = if rewritten > 0 { Growth::Bytes(rewritten) } else { Growth::None };
    checked::change(call, &op.file, growth, op.durability, |transaction, scope, mut inode| {
        let before = inode.before();
        scope.content(&inode, Access::WRITE, op.open)?;
        let file = inode.file_mut(transaction)?;
        content::punch(transaction, &mut file.content, start..end)?;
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
