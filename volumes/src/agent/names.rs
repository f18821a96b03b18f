//! Requests that add and remove directory entries.

use helixfs_protocol::op::{self, Durability, Expect, IfExists, NewObject, Opening};
use helixfs_protocol::{Access, Attributes, Change, Error, Name, Node, Result, Rights, Settings, limits};

use super::scope::Scope;
use super::{Call, Growth, files};
use crate::directories::{self, Child};
use crate::format::{Body, Directory, File, keys};
use crate::objects::Inode;
use crate::opens::Hold;
use crate::store::Transaction;
use crate::{grants, posix};

pub async fn create(call: Call<'_>, op: op::Create) -> Result<(Node, Change)> {
    call.change(&op.directory, Growth::SMALL, op.durability, |transaction, scope, mut directory| {
        if call.is_repeat(transaction)? {
            let made = scope.step(transaction, &directory, &op.name)?;
            return Ok((scope.node(&made), scope.change(None, &directory)));
        }
        let before = directory.before();
        let inode = match occupant(transaction, scope, &directory, &op.name)? {
            Some(existing) => reuse(call, transaction, scope, existing, &op)?,
            None => {
                require_addition(scope, &directory)?;
                let mut inode =
                    make(transaction, scope, &directory, body_of(&op.what, scope)?, &op.settings)?;
                directories::add(transaction, &mut directory, &op.name, &mut inode, None)?;
                inode.save(transaction)?;
                directory.save(transaction)?;
                inode
            }
        };
        op.open.map_or(Ok(()), |opening| scope.open(&inode, opening))?;
        Ok((scope.node(&inode), scope.change(before, &directory)))
    })
    .await
}

pub async fn create_unnamed(call: Call<'_>, op: op::CreateUnnamed) -> Result<Node> {
    call.change(&op.directory, Growth::SMALL, Durability::Soon, |transaction, scope, directory| {
        scope.require(Rights::WRITE)?;
        posix::require_search(&scope.user, &directory)?;
        let mut inode = make(transaction, scope, &directory, Body::File(File::default()), &op.settings)?;
        inode.save_as_orphan(transaction)?;
        scope.open(&inode, Opening { id: op.open, access: Access::READ | Access::WRITE })?;
        call.core.opens.set_hold(scope.lineage.view(), inode.id, Hold::Unnamed);
        Ok(scope.node(&inode))
    })
    .await
}

pub async fn link(call: Call<'_>, op: op::Link) -> Result<(Attributes, Change)> {
    call.change(&op.directory, Growth::SMALL, op.durability, |transaction, scope, mut directory| {
        let mut inode = scope.reach(transaction, &op.object)?;
        // The new name may lie in a wider share of the same holder, so it takes every right that
        // such a share could give on the content.
        scope.require_on(&inode, Rights::WRITE | Rights::LINK)?;
        if call.is_repeat(transaction)? {
            return Ok((scope.attributes(&inode), scope.change(None, &directory)));
        }
        if occupant(transaction, scope, &directory, &op.name)?.is_some() {
            return Err(Error::Exists);
        }
        require_addition(scope, &directory)?;
        match scope.hold(&inode) {
            _ if inode.is_directory() => return Err(Error::WrongKind),
            _ if inode.names >= limits::HARD_LINKS => return Err(Error::TooManyLinks),
            // An opening must not bring back into the share what was removed from it.
            Hold::Unlinked if !scope.lineage.holds(transaction, &inode)? => return Err(Error::NotFound),
            Hold::Unnamed => {
                transaction.remove(keys::orphan(inode.id));
                call.core.opens.set_hold(scope.lineage.view(), inode.id, Hold::None);
            }
            Hold::Unlinked | Hold::None => {}
        }
        let before = directory.before();
        directories::add(transaction, &mut directory, &op.name, &mut inode, None)?;
        inode.save(transaction)?;
        directory.save(transaction)?;
        Ok((scope.attributes(&inode), scope.change(before, &directory)))
    })
    .await
}

pub async fn remove(call: Call<'_>, op: op::Remove) -> Result<Change> {
    call.change(&op.directory, Growth::None, op.durability, |transaction, scope, mut directory| {
        scope.require(Rights::UNLINK)?;
        if call.is_repeat(transaction)? {
            return Ok(scope.change(None, &directory));
        }
        let child = scope.child(transaction, &directory, refuse_dots(&op.name)?)?.ok_or(Error::NotFound)?;
        posix::require_removal(&scope.user, &directory, &child.inode)?;
        check_expectation(&child.inode, op.expect)?;
        let before = directory.before();
        unlink(call, transaction, &mut directory, &op.name, child)?;
        directory.save(transaction)?;
        Ok(scope.change(before, &directory))
    })
    .await
}

pub async fn rename(call: Call<'_>, op: op::Rename) -> Result<(Change, Change)> {
    call.change(&op.from, Growth::None, op.durability, |transaction, scope, mut from| {
        let mut to = scope.reach(transaction, &op.to)?;
        scope.require(Rights::LINK | Rights::UNLINK)?;
        if call.is_repeat(transaction)? {
            return Ok((scope.change(None, &from), scope.change(None, &to)));
        }
        let before = (from.before(), to.before());
        let mut moved =
            scope.child(transaction, &from, refuse_dots(&op.from_name)?)?.ok_or(Error::NotFound)?;
        check_expectation(&moved.inode, op.expect)?;
        let replaced = scope.child(transaction, &to, refuse_dots(&op.to_name)?)?;
        // Two names of one file: POSIX has the rename do nothing.
        if replaced.as_ref().is_none_or(|replaced| replaced.inode.id != moved.inode.id) {
            require_move(transaction, scope, (&from, &moved.inode), (&to, replaced.as_ref()))?;
            // A listing under way meets a name that stays exactly once, and never meets an entry
            // again because it was renamed.
            let cookie = replaced.as_ref().or((from.id == to.id).then_some(&moved)).map(|child| child.cookie);
            if let Some(replaced) = replaced {
                unlink(call, transaction, &mut to, &op.to_name, replaced)?;
            }
            directories::remove(
                transaction,
                if from.id == to.id { &mut to } else { &mut from },
                &op.from_name,
                &mut moved,
            )?;
            directories::add(transaction, &mut to, &op.to_name, &mut moved.inode, cookie)?;
            moved.inode.save(transaction)?;
            to.save(transaction)?;
            if from.id == to.id { from = to.clone() } else { from.save(transaction)? }
        }
        Ok((scope.change(before.0, &from), scope.change(before.1, &to)))
    })
    .await
}

fn require_move(
    transaction: &Transaction<'_>,
    scope: &Scope<'_>,
    (from, moved): (&Inode, &Inode),
    (to, replaced): (&Inode, Option<&Child>),
) -> Result<()> {
    let changes_parent = moved.is_directory() && from.id != to.id;
    if changes_parent && directories::would_loop(transaction, moved.id, to)? {
        return Err(Error::invalid("a folder cannot be moved into itself"));
    }
    posix::require_removal(&scope.user, from, moved)?;
    require_addition(scope, to)?;
    if let Some(Child { inode, .. }) = replaced {
        posix::require_removal(&scope.user, to, inode)?;
        check_expectation(
            inode,
            if moved.is_directory() { Expect::Directory } else { Expect::NotDirectory },
        )?;
    }
    // Its `..` changes.
    if changes_parent { posix::require(&scope.user, moved, Access::WRITE) } else { Ok(()) }
}

/// Removes an entry, and its object too if that has no other name and is not open.
fn unlink(
    call: Call<'_>,
    transaction: &mut Transaction<'_>,
    directory: &mut Inode,
    name: &Name,
    mut child: Child,
) -> Result<()> {
    if child.inode.directory().is_ok_and(|removed| removed.entries > 0) {
        return Err(Error::NotEmpty);
    }
    let views = call.core.opens.views_of(child.inode.id);
    let mut holding = Vec::new();
    for &view in &views {
        holding.extend(grants::view_holds(transaction, view, &child.inode)?.then_some(view));
    }
    directories::remove(transaction, directory, name, &mut child)?;
    for view in holding {
        if !grants::view_holds(transaction, view, &child.inode)? {
            call.core.opens.set_hold(view, child.inode.id, Hold::Unlinked);
        }
    }
    match child.inode.names {
        0 if !views.is_empty() => child.inode.save_as_orphan(transaction),
        0 => child.inode.destroy(transaction),
        _ => child.inode.save(transaction),
    }
}

fn refuse_dots(name: &Name) -> Result<&Name> {
    if name.is_dots() { Err(Error::invalid("`.` and `..` cannot be removed or renamed")) } else { Ok(name) }
}

fn check_expectation(inode: &Inode, expect: Expect) -> Result<()> {
    match expect {
        Expect::Directory if !inode.is_directory() => Err(Error::NotDirectory),
        Expect::NotDirectory if inode.is_directory() => Err(Error::IsDirectory),
        Expect::Object(id) if id != inode.id => Err(Error::Stale),
        _ => Ok(()),
    }
}

/// What already has the name that is to be added, whether or not the grant sees it.
fn occupant(
    transaction: &Transaction<'_>,
    scope: &Scope<'_>,
    directory: &Inode,
    name: &Name,
) -> Result<Option<Inode>> {
    posix::require_search(&scope.user, directory)?;
    if name.is_dots() {
        return Err(Error::Exists);
    }
    Ok(directories::find(transaction, directory.id, name)?.map(|child| child.inode))
}

fn require_addition(scope: &Scope<'_>, directory: &Inode) -> Result<()> {
    scope.require(Rights::LINK)?;
    if directory.names == 0 {
        return Err(Error::NotFound);
    }
    posix::require(&scope.user, directory, Access::WRITE)
}

/// Answers a create whose name is taken.
fn reuse(
    call: Call<'_>,
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    mut inode: Inode,
    op: &op::Create,
) -> Result<Inode> {
    let (NewObject::File(if_exists), Body::File(file)) = (&op.what, &inode.body) else {
        return Err(Error::Exists);
    };
    match *if_exists {
        IfExists::FailUnlessMadeWith(verifier)
            if file.verifier == Some(verifier) && inode.creator == scope.grant() => {}
        IfExists::Fail | IfExists::FailUnlessMadeWith(_) => return Err(Error::Exists),
        IfExists::Reuse => {
            scope.require_on(&inode, Rights::empty())?;
            op.open.map_or(Ok(()), |opening| files::require_opening(call, scope, &inode, opening.access))?;
            if let Some(size) = op.settings.size {
                scope.require(Rights::WRITE)?;
                posix::require(&scope.user, &inode, Access::WRITE)?;
                files::resize(transaction, scope, &mut inode, size)?;
                inode.save(transaction)?;
            }
        }
    }
    Ok(inode)
}

fn body_of(what: &NewObject, scope: &Scope<'_>) -> Result<Body> {
    Ok(match what {
        NewObject::File(IfExists::FailUnlessMadeWith(verifier)) => {
            Body::File(File { verifier: Some(*verifier), ..File::default() })
        }
        NewObject::File(_) => Body::File(File::default()),
        NewObject::Directory => Body::Directory(Directory::default()),
        NewObject::Symlink { target } if target.len() > limits::LINK_TARGET_LENGTH => {
            return Err(Error::NameTooLong);
        }
        NewObject::Symlink { target } if target.is_empty() || target.contains(&0) => {
            return Err(Error::invalid("a link's target cannot be empty, or hold NUL"));
        }
        NewObject::Symlink { target } => Body::Symlink(target.clone()),
        NewObject::Fifo => Body::Fifo,
        NewObject::Socket => Body::Socket,
        NewObject::CharacterDevice(_) | NewObject::BlockDevice(_) if !scope.user.superuser => {
            return Err(Error::NotOwner);
        }
        NewObject::CharacterDevice(device) => Body::CharacterDevice(*device),
        NewObject::BlockDevice(device) => Body::BlockDevice(*device),
    })
}

/// A new object with its settings applied, for the caller to name and save.
fn make(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    directory: &Inode,
    body: Body,
    settings: &Settings,
) -> Result<Inode> {
    let mut inode = Inode::new(transaction, body, 0, scope.user.owner, scope.grant());
    (inode.mode, inode.owner) = posix::inherited(&scope.user, directory, inode.kind(), settings.mode);
    // A client whose user is fixed does not know that, and may name its own.
    if scope.lineage.fixed_user().is_none() {
        posix::set_owner(&scope.user, &mut inode, settings.uid, settings.gid)?;
    }
    if let (Some(size), Ok(file)) = (settings.size, inode.file()) {
        crate::content::resize(transaction, &mut file.content, size)?;
    }
    let times = Settings { accessed: settings.accessed, modified: settings.modified, ..Settings::default() };
    posix::apply(&scope.user, &mut inode, &times, true, transaction.now)?;
    Ok(inode)
}
