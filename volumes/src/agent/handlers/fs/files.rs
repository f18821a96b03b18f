//! Requests on a file's content.

use bytes::Bytes;
use helixfs_store::format::{BLOCK, keys};
use helixfs_store::{Transaction, off_thread};
use helixfs_wire::op::{self, Durability};
use helixfs_wire::{Access, Attributes, Change, Error, Kind, Mode, Result, WriteEpoch, limits};

use crate::agent::request::{Call, Growth, Scope, checked, require_space, rights_for};
use crate::fs::content::{Reading, preallocation};
use crate::fs::{Inode, Subject, content, posix, xattrs};

pub async fn open(call: Call<'_>, op: &op::Open) -> Result<(WriteEpoch, Option<Change>, Attributes)> {
    if !op.truncate {
        return checked::read(call, &op.object, |index, scope, inode| {
            require_opening(scope, &inode, op.opening.access, op.again)?;
            scope.open(index, &inode, op.opening)?;
            Ok((call.core.write_epoch, None, scope.attributes(&inode)))
        });
    }
    checked::change(call, &op.object, Growth::IN_PLACE, Durability::Soon, |transaction, scope, mut inode| {
        require_opening(scope, &inode, op.opening.access | Access::WRITE, op.again)?;
        scope.act_as(&inode, Mode::WriteOriginal)?;
        let before = inode.before();
        if !call.is_repeat(transaction)? {
            resize(transaction, scope, &mut inode, 0)?;
            inode.save(transaction)?;
            require_space(transaction, Growth::IN_PLACE)?;
        }
        scope.open(transaction, &inode, op.opening)?;
        Ok((call.core.write_epoch, Some(scope.change(before, &inode)), scope.attributes(&inode)))
    })
    .await
}

/// `again` says that the caller had it open before.
pub fn require_opening(scope: &Scope<'_>, inode: &Inode, access: Access, again: bool) -> Result<()> {
    match inode.kind() {
        Kind::Directory if access.contains(Access::WRITE) => return Err(Error::IsDirectory),
        Kind::Directory | Kind::File => {}
        _ => return Err(Error::invalid("only files and folders are opened on the server")),
    }
    scope.require_on(inode, rights_for(access))?;
    // Linux 6.1 opens a file a second time as root, to map it. Where a grant makes root another user, that must still
    // work on a file which this user has made read-only.
    if again || scope.call.caller.identity.superuser {
        posix::require_unopened(&scope.user, inode, access)
    } else {
        posix::require_open(&scope.user, inode, access)
    }
}

pub async fn read(call: Call<'_>, op: &op::Read) -> Result<(Bytes, Attributes)> {
    let (mut reading, attributes, subject) = checked::read(call, &op.file, |index, scope, inode| {
        let content = scope.content(&inode, Access::READ, op.open)?;
        let length = limits::TRANSFER.min(op.length as usize);
        let reading = Reading::start(index, &call.core.store.log, content, op.offset, length)?;
        Ok((reading, scope.attributes(&inode), Subject::object(inode.tree, inode.id)))
    })?;
    let families = std::mem::take(&mut reading.families);
    let data = match reading.fetch_cached() {
        Ok(false) => off_thread(|| reading.finish()).await,
        fetched => fetched.and_then(|_| reading.finish()),
    };
    call.core.tier.note_read(subject.object);
    let data = content::suspecting(&call.core.store.log, &families, data);
    let data = call.blame(data, || subject)?;
    call.core.status.count_read(data.len());
    Ok((data, attributes))
}

pub async fn write(call: Call<'_>, op: &op::Write) -> Result<Change> {
    let growth = growth_by(&op.data)?;
    checked::change(call, &op.file, growth, op.durability, |transaction, scope, inode| {
        let size = scope.content(&inode, Access::WRITE, op.open)?.size;
        let (file, change) = (inode.located(), write_at(transaction, scope, inode, op.offset, &op.data)?);
        // An NFS client finds the end by itself, so this is how it appends.
        if call.caller.client_record.is_some() && op.offset <= size && size < change.after.size {
            call.opens().note_append(file, size..change.after.size);
        }
        Ok(change)
    })
    .await
    .inspect(|_| call.core.status.count_written(op.data.len()))
}

pub async fn append(call: Call<'_>, op: &op::Append) -> Result<Change> {
    let growth = growth_by(&op.data)?;
    checked::change(call, &op.file, growth, op.durability, |transaction, scope, inode| {
        let (file, size) = (inode.located(), scope.content(&inode, Access::WRITE, Some(op.open))?.size);
        if call.is_repeat(transaction)? {
            return Ok(scope.change(None, &inode));
        }
        let aimed =
            op.offset.filter(|offset| *offset < size && !call.opens().was_appended(file, *offset..size));
        let change = write_at(transaction, scope, inode, aimed.unwrap_or(size), &op.data)?;
        if aimed.is_none() {
            call.opens().note_append(file, size..change.after.size);
        }
        Ok(change)
    })
    .await
    .inspect(|_| call.core.status.count_written(op.data.len()))
}

fn growth_by(data: &[u8]) -> Result<Growth> {
    match data.len() {
        length @ ..=limits::TRANSFER => Ok(Growth::Net(length)),
        _ => Err(Error::invalid("the write is larger than a transfer")),
    }
}

/// The caller has checked that this is allowed.
fn write_at(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    mut inode: Inode,
    offset: u64,
    data: &Bytes,
) -> Result<Change> {
    let before = inode.before();
    if !data.is_empty() {
        // This spares the log the data of most writes that will be refused.
        let beyond = offset.saturating_add(data.len() as u64).saturating_sub(before.size.max(offset));
        if beyond > 0 && !transaction.log.space.can_keep(beyond) {
            return Err(Error::NoSpace);
        }
        let file = inode.file_mut(transaction)?;
        content::write(transaction, &mut file.content, offset, data)?;
        let blocks = offset / BLOCK as u64..(offset + data.len() as u64).div_ceil(BLOCK as u64);
        preallocation::note_written(transaction, file, &blocks)?;
        inode.note_written((blocks.end - blocks.start) * BLOCK as u64);
        note_new_content(transaction, scope, &mut inode)?;
        inode.save(transaction)?;
    }
    Ok(scope.change(before, &inode))
}

pub async fn sync(call: Call<'_>, op: &op::Sync) -> Result<(Attributes, WriteEpoch)> {
    let attributes = checked::read(call, &op.object, |_, scope, inode| Ok(scope.attributes(&inode)))?;
    call.core.queue.synced(&call.core.store.log).await?;
    Ok((attributes, call.core.write_epoch))
}

pub fn survivor(call: Call<'_>, op: &op::GetSurvivor) -> Result<u64> {
    checked::read(call, &op.object, |index, _, _| {
        let stamps = index.get_or_default(&keys::survivors())?;
        let mut stamps = stamps.into_iter().chain([index.totals()?.stamp]);
        Ok(stamps.find(|stamp| stamp.epoch == op.epoch).map_or(0, |stamp| stamp.sequence))
    })
}

pub async fn copy(call: Call<'_>, op: &op::CopyContent) -> Result<Change> {
    checked::change(call, &op.to, Growth::SMALL, op.durability, |transaction, scope, target| {
        copy_in(transaction, scope, target, op)
    })
    .await
}

pub fn copy_in(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    mut target: Inode,
    op: &op::CopyContent,
) -> Result<Change> {
    if op.from.volume != op.to.volume {
        return Err(Error::CrossView);
    }
    let (source_scope, mut source) = Scope::of_handle(scope.call, transaction, &op.from)?;
    source_scope.require_content(&source, Access::READ, None)?;
    scope.require_content(&target, Access::WRITE, None)?;
    source_scope.act_as(&source, Mode::ReadCopy)?;
    scope.act_as(&target, Mode::WriteOriginal)?;
    let before = target.before();
    take_content(transaction, scope, &mut target, &source)?;
    scope.call.note_replaced(target.located());
    target.save(transaction)?;
    if op.empties && source.located() != target.located() {
        source_scope.require_content(&source, Access::WRITE, None)?;
        source_scope.act_as(&source, Mode::WriteOriginal)?;
        source_scope.make_change(transaction, Growth::None, |transaction, scope| {
            resize(transaction, scope, &mut source, 0)?;
            source.save(transaction)
        })?;
    }
    Ok(scope.change(before, &target))
}

/// The caller has checked that this is allowed, and saves the target.
pub fn take_content(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    target: &mut Inode,
    source: &Inode,
) -> Result<()> {
    target.replace_content(transaction, source.file()?.content)?;
    note_new_content(transaction, scope, target)
}

/// The caller has checked that this is allowed, and saves the object.
pub fn resize(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    inode: &mut Inode,
    size: u64,
) -> Result<()> {
    let file = inode.file_mut(transaction)?;
    content::resize(transaction, &mut file.content, size)?;
    preallocation::remove(transaction, file, size.div_ceil(BLOCK as u64)..u64::MAX)?;
    note_new_content(transaction, scope, inode)
}

/// Changed content must not run with the privileges that were given to the old.
pub fn note_new_content(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    inode: &mut Inode,
) -> Result<()> {
    scope.quotas().bring_in(transaction, inode)?;
    inode.modified = transaction.now;
    inode.file_mut(transaction)?.forget_verifier();
    if !scope.user.superuser {
        inode.mode = posix::without_privilege(inode);
    }
    if inode.xattrs > 0 {
        xattrs::store(transaction, inode, posix::CAPABILITY_XATTR, None)?;
    }
    Ok(())
}
