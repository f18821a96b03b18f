//! Requests that give objects further names, and take names away.

use helixfs_store::format::{Body, keys};
use helixfs_store::{Index, Transaction};
use helixfs_wire::op::{self, Expect};
use helixfs_wire::{Access, Attributes, Change, Error, Name, Result, Rights, limits};

use super::creation;
use crate::access::grants;
use crate::agent::request::{Call, Growth, Scope, checked, entries, paths};
use crate::commits::in_doubt;
use crate::fs::{Child, Inode, directories, posix, usage_records};
use crate::open_state::Hold;

pub async fn link(call: Call<'_>, op: &op::Link) -> Result<(Attributes, Change)> {
    checked::change(call, &op.directory, Growth::SMALL, op.durability, |transaction, scope, directory| {
        link_in(transaction, scope, directory, op)
    })
    .await
}

pub fn link_in(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    mut directory: Inode,
    op: &op::Link,
) -> Result<(Attributes, Change)> {
    let mut inode = scope.reach(transaction, &op.object)?;
    inode.require_outside_instance().and(directory.require_outside_instance())?;
    // The new name may lie in a wider share of the same holder, so it takes every right that
    // such a share could give on the content.
    scope.require_on(&inode, Rights::WRITE | Rights::LINK)?;
    if scope.call.is_repeat(transaction)? {
        return Ok((scope.attributes(&inode), scope.change(None, &directory)));
    }
    if creation::occupant(transaction, scope, &directory, &op.name)?.is_some() {
        return Err(Error::Exists);
    }
    entries::require_addition(transaction, scope, &directory)?;
    let hold = scope.hold(&inode);
    match hold {
        _ if inode.is_directory() || inode.is_link() => return Err(Error::WrongKind),
        _ if inode.names >= limits::HARD_LINKS => return Err(Error::TooManyLinks),
        // An opening must not bring back into the share what was removed from it.
        Hold::Unlinked if !scope.view.holds(transaction, &inode)? => return Err(Error::NotFound),
        Hold::Unnamed => transaction.remove(keys::orphan(inode.located()))?,
        Hold::Unlinked | Hold::None => {}
    }
    require_depth(transaction, &inode, None, &directory)?;
    let before = directory.before();
    entries::add(transaction, scope, &mut directory, &op.name, &mut inode)?;
    if hold == Hold::Unnamed {
        scope.call.note_hold(scope.view.id, inode.located(), Hold::None);
    }
    Ok((scope.attributes(&inode), scope.change(before, &directory)))
}

pub async fn remove(call: Call<'_>, op: &op::Remove) -> Result<Change> {
    checked::change(call, &op.directory, Growth::IN_PLACE, op.durability, |transaction, scope, directory| {
        remove_in(transaction, scope, directory, &op.name, op.expect)
    })
    .await
}

pub fn remove_in(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    mut directory: Inode,
    name: &Name,
    expect: Expect,
) -> Result<Change> {
    entries::require_rights(scope, &directory, Rights::UNLINK)?;
    if scope.call.is_repeat(transaction)? {
        return Ok(scope.change(None, &directory));
    }
    let child = named(transaction, scope, &directory, name)?.ok_or(Error::NotFound)?;
    posix::require_removal(&scope.user, &directory, &child.inode)?;
    check_expectation(&child.inode, expect)?;
    let before = directory.before();
    entries::remove(transaction, scope, &mut directory, name, child)?;
    Ok(scope.change(before, &directory))
}

pub async fn rename(call: Call<'_>, op: &op::Rename) -> Result<(Change, Change)> {
    checked::change(call, &op.from, Growth::IN_PLACE, op.durability, |transaction, scope, from| {
        rename_in(transaction, scope, from, op)
    })
    .await
}

pub fn rename_in(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    mut from: Inode,
    op: &op::Rename,
) -> Result<(Change, Change)> {
    let mut to = scope.reach(transaction, &op.to)?;
    if from.id != to.id && from.private.or(to.private).is_some() {
        return Err(Error::CrossView);
    }
    entries::require_rights(scope, &from, Rights::LINK | Rights::UNLINK)?;
    if scope.call.is_repeat(transaction)? {
        return Ok((scope.change(None, &from), scope.change(None, &to)));
    }
    let before = (from.before(), to.before());
    let moved = named(transaction, scope, &from, &op.from_name)?.ok_or(Error::NotFound)?;
    check_expectation(&moved.inode, op.expect)?;
    let replaced = named(transaction, scope, &to, &op.to_name)?;
    // Two names of one file: POSIX has the rename do nothing.
    if replaced.as_ref().is_none_or(|replaced| replaced.inode.id != moved.inode.id) {
        require_move(transaction, scope, (&from, &moved.inode), (&to, replaced.as_ref()))?;
        let (old, new) = ((&mut from, &op.from_name, moved), (&mut to, &op.to_name, replaced));
        entries::rename(transaction, scope, old, new)?;
    }
    Ok((scope.change(before.0, &from), scope.change(before.1, &to)))
}

fn require_move(
    index: &Index<'_>,
    scope: &Scope<'_>,
    (from, moved): (&Inode, &Inode),
    (to, replaced): (&Inode, Option<&Child>),
) -> Result<()> {
    let changes_parent = moved.is_directory() && from.id != to.id;
    if changes_parent {
        in_doubt::require_movable(index, moved.located())?;
    }
    if changes_parent && directories::would_loop(index, moved.id, to)? {
        return Err(Error::invalid("a folder cannot be moved into itself"));
    }
    if from.id != to.id {
        require_depth(index, moved, Some(from), to)?;
    }
    // As with a hard link, the new name must not let another token do what this one cannot.
    if from.id != to.id && !scope.rights.contains(Rights::WRITE) && grants::gains_writers(index, from, to)? {
        scope.require(Rights::WRITE)?;
    }
    posix::require_removal(&scope.user, from, moved)?;
    entries::require_addition(index, scope, to)?;
    if let Some(Child { inode, .. }) = replaced {
        posix::require_removal(&scope.user, to, inode)?;
        if !moved.is_link() {
            let alike = if moved.is_directory() { Expect::Directory } else { Expect::NotDirectory };
            check_expectation(inode, alike)?;
        }
    }
    // Its `..` changes.
    if changes_parent { posix::require(&scope.user, moved, Access::WRITE) } else { Ok(()) }
}

/// Nothing may end up below the limit of depth. A tree that is there already may still move up.
fn require_depth(index: &Index<'_>, moved: &Inode, from: Option<&Inode>, to: &Inode) -> Result<()> {
    let below = if moved.is_directory() { usage_records::height(index, moved.id)? } else { 0 };
    let depth = usage_records::depth(index, to.id)?;
    let rises =
        || from.map_or(Ok(false), |from| usage_records::depth(index, from.id).map(|old| depth <= old));
    if depth + (below as usize) < limits::PATH_DEPTH || rises()? { Ok(()) } else { Err(Error::NameTooLong) }
}

/// The entry that is to be removed or renamed.
fn named(index: &Index<'_>, scope: &Scope<'_>, directory: &Inode, name: &Name) -> Result<Option<Child>> {
    if name.is_reserved() {
        return Err(Error::invalid("`.` and `..` cannot be removed or renamed"));
    }
    paths::child(index, scope, directory, name)
}

/// Clients see a link as the object that it leads to, or led to when they last looked.
fn check_expectation(inode: &Inode, expect: Expect) -> Result<()> {
    match (expect, &inode.body) {
        (Expect::Object(id), Body::Link { target, .. }) if id == *target => Ok(()),
        (Expect::Object(id), _) if id != inode.id => Err(Error::Stale),
        (_, Body::Link { .. }) => Ok(()),
        (Expect::Directory, _) if !inode.is_directory() => Err(Error::NotDirectory),
        (Expect::NotDirectory, Body::Directory(_)) => Err(Error::IsDirectory),
        _ => Ok(()),
    }
}
