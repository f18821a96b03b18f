//! Requests about an object's attributes, and about the volume's space.

use helixfs_store::Transaction;
use helixfs_store::format::ROOT;
use helixfs_wire::op::{self, Allowed, Space};
use helixfs_wire::{Access, Attributes, Change, Error, Mode, Result, Rights};

use super::files;
use crate::access::Gauges;
use crate::agent::request::{Call, Growth, Scope, checked};
use crate::fs::{Inode, posix, usage_records};

/// About what an empty file takes in the index. Objects have no limit but space.
const BYTES_PER_OBJECT: u64 = 512;

pub fn get(call: Call<'_>, op: &op::GetAttributes) -> Result<Attributes> {
    checked::read(call, &op.object, |_, scope, inode| Ok(scope.attributes(&inode)))
}

pub async fn set(call: Call<'_>, op: &op::SetAttributes) -> Result<Change> {
    checked::change(call, &op.object, Growth::IN_PLACE, op.durability, |transaction, scope, inode| {
        set_in(transaction, scope, inode, op)
    })
    .await
}

pub fn set_in(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    mut inode: Inode,
    op: &op::SetAttributes,
) -> Result<Change> {
    scope.require_on(&inode, Rights::WRITE)?;
    scope.act_as(&inode, Mode::WriteOriginal)?;
    let settings = &op.settings;
    if settings.mode.or(settings.uid).or(settings.gid).is_some() && scope.version_of(&inode).is_some() {
        return Err(Error::invalid("a commit keeps the original's mode and owner; set them there"));
    }
    if op.unchanged_since.is_some() && scope.call.is_repeat(transaction)? {
        return Ok(scope.change(None, &inode));
    }
    if op.unchanged_since.is_some_and(|time| time != inode.changed) {
        return Err(Error::ChangedMeanwhile);
    }
    let before = inode.before();
    let writes = posix::allowed(&scope.user, &inode).contains(Access::WRITE)
        || op.open.is_some_and(|open| scope.require_content(&inode, Access::WRITE, Some(open)).is_ok());
    let resizing =
        settings.size.map(|size| scope.require_content(&inode, Access::WRITE, op.open).map(|()| size));

    posix::apply(&scope.user, &mut inode, settings, writes, transaction.now)?;
    if let Some(size) = resizing.transpose()? {
        let modified = settings.modified.map_or(transaction.now, |_| inode.modified);
        files::resize(transaction, scope, &mut inode, size)?;
        inode.modified = modified;
    }
    if inode.file().is_ok() {
        inode.file_mut(transaction)?.forget_verifier();
    }
    inode.save(transaction)?;
    Ok(scope.change(before, &inode))
}

pub fn check_access(call: Call<'_>, op: &op::CheckAccess) -> Result<(Allowed, Attributes)> {
    checked::read(call, &op.object, |_, scope, inode| {
        let mode = posix::allowed(&scope.user, &inode);
        let (directory, sees) = (inode.is_directory(), scope.sees(&inode));
        let changes_entries = directory && mode.contains(Access::WRITE | Access::EXECUTE);
        let allowed = Allowed {
            read: mode.contains(Access::READ)
                && if directory { scope.rights.contains(Rights::READ) } else { sees },
            execute: mode.contains(Access::EXECUTE) && (directory || sees),
            write: !directory && mode.contains(Access::WRITE) && sees && scope.rights.contains(Rights::WRITE),
            add_entries: changes_entries && scope.rights.contains(Rights::LINK),
            remove_entries: changes_entries && scope.rights.contains(Rights::UNLINK),
        };
        Ok((allowed, scope.attributes(&inode)))
    })
}

pub fn space(call: Call<'_>, op: &op::GetSpace) -> Result<(Space, Attributes)> {
    checked::read(call, &op.object, |index, scope, inode| {
        let gauges = Gauges::read(index, &scope.view.lineage)?.around(index, &inode)?;
        let on_disk = call.core.store.log.space.free_bytes();
        let bytes = gauges.iter().map(|gauge| (gauge.usage.bytes, gauge.quota.bytes));
        let (used_bytes, free_bytes) = tightest(bytes, (index.totals()?.used_bytes, on_disk));
        let objects = gauges.iter().map(|gauge| (gauge.usage.objects, gauge.quota.objects));
        let in_volume = 1 + usage_records::usage_below(index, ROOT)?.objects;
        let (used_objects, free_objects) = tightest(objects, (in_volume, on_disk / BYTES_PER_OBJECT));
        let space = Space { used_bytes, free_bytes, used_objects, free_objects, non_exhaustive: () };
        Ok((space, scope.attributes(&inode)))
    })
}

/// What is used and what is free under the limit that leaves the least, or else on the disk.
fn tightest(limits: impl Iterator<Item = (u64, Option<u64>)>, disk: (u64, u64)) -> (u64, u64) {
    let rooms = limits.filter_map(|(used, limit)| Some((used, limit?.saturating_sub(used))));
    rooms.min_by_key(|(_, free)| *free).map_or(disk, |(used, free)| (used, free.min(disk.1)))
}
