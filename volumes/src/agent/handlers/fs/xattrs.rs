//! Requests for extended attributes.

use helixfs_store::Until;
use helixfs_store::format::keys;
use helixfs_wire::limits::{NAME_LENGTH, XATTR_VALUE};
use helixfs_wire::{Access, Change, Error, Mode, Result, Rights, op};

use crate::agent::request::{Call, Growth, checked};
use crate::fs::{posix, xattrs};

pub fn get(call: Call<'_>, op: &op::GetXattr) -> Result<Vec<u8>> {
    check_name(&op.name)?;
    checked::read(call, &op.object, |index, scope, inode| {
        scope.require_on(&inode, Rights::empty())?;
        posix::require_xattr(&scope.user, &inode, &op.name, Access::READ)?;
        let stored = if inode.xattrs > 0 { index.get(&keys::xattr(inode.id, &op.name))? } else { None };
        stored.map_or_else(|| inode.require_all_xattrs().and(Err(Error::NoAttribute)), Ok)
    })
}

pub fn list(call: Call<'_>, op: &op::ListXattrs) -> Result<Vec<Vec<u8>>> {
    checked::read(call, &op.object, |index, scope, inode| {
        scope.require_on(&inode, Rights::empty())?;
        inode.require_all_xattrs()?;
        let stored = index.scan(&keys::xattr(inode.id, &[]), Until::EndOfId, inode.xattrs.into())?;
        let names = stored.into_iter().map(|(key, _)| key.tail.to_vec());
        Ok(names.filter(|name| scope.user.superuser || !name.starts_with(posix::TRUSTED_XATTRS)).collect())
    })
}

pub async fn set(call: Call<'_>, op: &op::SetXattr) -> Result<Change> {
    check_name(&op.name)?;
    if op.value.as_ref().is_some_and(|value| value.len() > XATTR_VALUE) {
        return Err(Error::FileTooLarge);
    }
    let growth = op.value.as_ref().map_or(Growth::IN_PLACE, |value| Growth::Bytes(value.len()));
    checked::change(call, &op.object, growth, op.durability, |transaction, scope, mut inode| {
        scope.require_on(&inode, Rights::WRITE)?;
        inode.require_outside_instance()?;
        scope.act_as(&inode, Mode::WriteOriginal)?;
        if call.is_repeat(transaction)? {
            return Ok(scope.change(None, &inode));
        }
        // The kernel removes a program's capabilities before a write, as the user who is about to write.
        if op.value.is_none() && op.name == posix::CAPABILITY_XATTR {
            posix::require_unopened(&scope.user, &inode, Access::WRITE)?;
        } else {
            posix::require_xattr(&scope.user, &inode, &op.name, Access::WRITE)?;
        }
        let before = inode.before();
        match (op.exists, xattrs::store(transaction, &mut inode, &op.name, op.value.clone())?) {
            (Some(true), false) => Err(Error::NoAttribute),
            (Some(false), true) => Err(Error::Exists),
            _ => inode.save(transaction).map(|()| scope.change(before, &inode)),
        }
    })
    .await
}

pub fn check_name(name: &[u8]) -> Result<()> {
    match name.len() {
        1..=NAME_LENGTH if !name.contains(&0) => Ok(()),
        0..=NAME_LENGTH => Err(Error::InvalidName),
        _ => Err(Error::NameTooLong),
    }
}
