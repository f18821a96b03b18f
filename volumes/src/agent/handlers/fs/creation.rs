//! Requests that make objects.

use helixfs_store::format::{Body, Directory, File, FileState};
use helixfs_store::{Index, Transaction};
use helixfs_wire::op::{self, Durability, IfExists, NewObject, Opening};
use helixfs_wire::{
    Access, Change, Device, Error, Mode, Name, Node, OpenId, Result, Rights, Settings, limits,
};

use super::files;
use crate::agent::request::{Call, Growth, Scope, checked, conflicts, entries, paths, require_space};
use crate::fs::{Inode, Subject, posix};
use crate::open_state::Hold;

/// Marks a removed name in a layer of an overlay file system. No driver has these numbers, so anyone may make one.
const WHITEOUT: Device = Device { major: 0, minor: 0 };

pub async fn create(call: Call<'_>, op: &op::Create) -> Result<(Node, Change)> {
    let made =
        checked::change(call, &op.directory, Growth::SMALL, op.durability, |transaction, scope, it| {
            create_in(transaction, scope, it, op)
        });
    match made.await {
        Err(Error::NoSpace) if op.what == NewObject::File(IfExists::Reuse) => {
            Box::pin(reuse_on_full_disk(call, op)).await
        }
        made => made,
    }
}

/// A file that is there can still be opened, and emptied to make room.
async fn reuse_on_full_disk(call: Call<'_>, op: &op::Create) -> Result<(Node, Change)> {
    checked::change(call, &op.directory, Growth::IN_PLACE, op.durability, |transaction, scope, directory| {
        occupant(transaction, scope, &directory, &op.name)?.ok_or(Error::NoSpace)?;
        create_in(transaction, scope, directory, op)
    })
    .await
}

pub fn create_in(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    mut directory: Inode,
    op: &op::Create,
) -> Result<(Node, Change)> {
    if scope.call.is_repeat(transaction)? {
        let made = paths::child(transaction, scope, &directory, &op.name)?.ok_or(Error::NotFound)?.inode;
        if let Some(opening) = op.open {
            files::require_opening(scope, &made, opening.access, true)?;
            scope.open(transaction, &made, opening)?;
        }
        return Ok((scope.node(&made), scope.change(None, &directory)));
    }
    if op.open.is_some() {
        directory.require_outside_instance()?;
    }
    let before = directory.before();
    let node = match occupant(transaction, scope, &directory, &op.name)? {
        Some(existing) => reuse(transaction, scope.clone(), existing, op)?,
        None => {
            entries::require_addition(transaction, scope, &directory)?;
            let mut inode = make(transaction, scope, &directory, body_of(&op.what, scope)?, &op.settings)?;
            entries::add(transaction, scope, &mut directory, &op.name, &mut inode)?;
            op.open.map_or(Ok(()), |opening| scope.open(transaction, &inode, opening))?;
            scope.node(&inode)
        }
    };
    Ok((node, scope.change(before, &directory)))
}

pub async fn create_unnamed(call: Call<'_>, op: &op::CreateUnnamed) -> Result<Node> {
    checked::change(call, &op.directory, Growth::SMALL, Durability::Soon, |transaction, scope, directory| {
        let mut inode = make_unnamed(transaction, scope, &directory, &op.settings)?;
        open_unnamed(transaction, scope, &mut inode, op.open)
    })
    .await
}

/// A new file that counts in a directory, for [`open_unnamed`].
pub fn make_unnamed(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    directory: &Inode,
    settings: &Settings,
) -> Result<Inode> {
    scope.require(Rights::WRITE)?;
    directory.require_outside_instance()?;
    posix::require_search(&scope.user, directory)?;
    let mut inode = make(transaction, scope, directory, Body::File(File::default()), settings)?;
    inode.account = Some(directory.id);
    Ok(inode)
}

/// Nothing that can fail may follow.
pub fn open_unnamed(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    inode: &mut Inode,
    open: OpenId,
) -> Result<Node> {
    inode.save_as_orphan(transaction)?;
    scope.open(transaction, inode, Opening::new(open, Access::READ | Access::WRITE))?;
    scope.call.opens().set_hold(scope.view.id, inode.located(), Hold::Unnamed);
    Ok(scope.node(inode))
}

/// What already has the name that is to be added.
pub fn occupant(
    index: &Index<'_>,
    scope: &Scope<'_>,
    directory: &Inode,
    name: &Name,
) -> Result<Option<Inode>> {
    let occupant = paths::occupant(index, scope, directory, name)?;
    if name.is_reserved() { Err(Error::Exists) } else { Ok(occupant.map(|child| child.inode)) }
}

/// Answers a create whose name is taken.
fn reuse(
    transaction: &mut Transaction<'_>,
    mut scope: Scope<'_>,
    taken: Inode,
    op: &op::Create,
) -> Result<Node> {
    let NewObject::File(if_exists) = op.what else { return Err(Error::Exists) };
    let may_cross = if_exists == IfExists::Reuse && scope.sees(&taken);
    let mut inode = if may_cross { paths::cross(transaction, &mut scope, taken)? } else { taken };
    let Body::File(file) = &inode.body else { return Err(Error::Exists) };
    scope.call.blame(inode.require_intact(), || Subject::object(inode.tree, inode.id))?;
    match if_exists {
        IfExists::FailUnlessMadeWith(verifier)
            if file.state == FileState::Created(verifier) && inode.creator == scope.view.id => {}
        IfExists::Reuse => {
            scope.require_on(&inode, Rights::empty())?;
            op.open
                .map_or(Ok(()), |opening| files::require_opening(&scope, &inode, opening.access, false))?;
            if let Some(size) = op.settings.size {
                scope.require_on(&inode, Rights::WRITE)?;
                posix::require(&scope.user, &inode, Access::WRITE)?;
                conflicts::require_undenied(scope.call, inode.located(), Access::WRITE)?;
                scope.act_as(&inode, Mode::WriteOriginal)?;
                files::resize(transaction, &scope, &mut inode, size)?;
                inode.save(transaction)?;
                require_space(transaction, Growth::IN_PLACE)?;
            }
        }
        _ => return Err(Error::Exists),
    }
    op.open.map_or(Ok(()), |opening| scope.open(transaction, &inode, opening))?;
    Ok(scope.node(&inode))
}

#[warn(clippy::wildcard_enum_match_arm)]
pub fn body_of(what: &NewObject, scope: &Scope<'_>) -> Result<Body> {
    Ok(match what {
        NewObject::File(IfExists::FailUnlessMadeWith(verifier)) => {
            Body::File(File { state: FileState::Created(*verifier), ..File::default() })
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
        NewObject::CharacterDevice(WHITEOUT) => Body::CharacterDevice(WHITEOUT),
        NewObject::CharacterDevice(_) | NewObject::BlockDevice(_) if !scope.user.superuser => {
            return Err(Error::NotOwner);
        }
        NewObject::CharacterDevice(device) => Body::CharacterDevice(*device),
        NewObject::BlockDevice(device) => Body::BlockDevice(*device),
        _ => return Err(Error::Unsupported),
    })
}

/// A new object with its settings applied, for the caller to name and save.
pub fn make(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    directory: &Inode,
    body: Body,
    settings: &Settings,
) -> Result<Inode> {
    let mut inode = Inode::new(transaction, body, 0, scope.user.owner, scope.view.id);
    (inode.mode, inode.owner) = posix::inherited(&scope.user, directory, inode.kind(), settings.mode);
    // A client does not know that its grant fixes the user, and may name its own. That is ignored.
    if scope.view.fixed_user().is_none() {
        posix::set_owner(&scope.user, &mut inode, settings.uid, settings.gid)?;
    }
    if let Some(size) = settings.size.filter(|_| inode.file().is_ok()) {
        let file = inode.file_mut(transaction)?;
        crate::fs::content::resize(transaction, &mut file.content, size)?;
    }
    let times = Settings { accessed: settings.accessed, modified: settings.modified, ..Settings::default() };
    posix::apply(&scope.user, &mut inode, &times, true, transaction.now)?;
    Ok(inode)
}
