//! Requests about an object's attributes, and about the volume's space.

use helixfs_protocol::op::{self, Allowed, Space};
use helixfs_protocol::{Access, Attributes, Change, Error, Result, Rights};

use super::{Call, Growth, files};
use crate::format::keys;
use crate::posix;

/// About what an empty file takes in the index. Objects have no limit but space.
const BYTES_PER_OBJECT: u64 = 512;

pub fn get(call: Call<'_>, op: &op::GetAttributes) -> Result<Attributes> {
    call.read(&op.object, |_, scope, inode| Ok(scope.attributes(&inode)))
}

pub async fn set(call: Call<'_>, op: op::SetAttributes) -> Result<Change> {
    call.change(&op.object, Growth::None, op.durability, |transaction, scope, mut inode| {
        scope.require_on(&inode, Rights::WRITE)?;
        if op.unchanged_since.is_some() && call.is_repeat(transaction)? {
            return Ok(scope.change(None, &inode));
        }
        if op.unchanged_since.is_some_and(|time| time != inode.changed) {
            return Err(Error::ChangedMeanwhile);
        }
        let before = inode.before();
        let writes = posix::allowed(&scope.user, &inode).contains(Access::WRITE)
            || op.open.is_some_and(|open| scope.require_content(&inode, Access::WRITE, Some(open)).is_ok());
        let resizing =
            op.settings.size.map(|size| scope.require_content(&inode, Access::WRITE, op.open).map(|()| size));

        posix::apply(&scope.user, &mut inode, &op.settings, writes, transaction.now)?;
        if let Some(size) = resizing.transpose()? {
            let modified = op.settings.modified.map_or(transaction.now, |_| inode.modified);
            files::resize(transaction, scope, &mut inode, size)?;
            inode.modified = modified;
        }
        if let Ok(file) = inode.file() {
            file.verifier = None;
        }
        inode.save(transaction)?;
        Ok(scope.change(before, &inode))
    })
    .await
}

pub fn check_access(call: Call<'_>, op: &op::CheckAccess) -> Result<(Allowed, Attributes)> {
    call.read(&op.object, |_, scope, inode| {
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
    call.read(&op.object, |index, scope, inode| {
        let (totals, free_bytes) = (index.require(&keys::totals())?, call.core.store.log.free_bytes());
        let space = Space {
            used_bytes: totals.used_bytes,
            free_bytes,
            used_objects: totals.objects,
            free_objects: free_bytes / BYTES_PER_OBJECT,
        };
        Ok((space, scope.attributes(&inode)))
    })
}
