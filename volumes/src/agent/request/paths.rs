//! Follows names. Crossing a link or entering a snapshot, either way, changes the scope.

use helixfs_store::Index;
use helixfs_store::format::{Body, HISTORY, Tree};
use helixfs_wire::op::{Locator, Root};
use helixfs_wire::{Error, Mode, Name, Result, Rights, Role, limits};

use super::call::Call;
use super::scope::Scope;
use super::snapshot_folder;
use crate::access::View;
use crate::commits::in_doubt;
use crate::fs::{Child, Inode, Subject, directories, posix};

/// The entry of this name, whether or not the view sees its object. A link is not crossed.
pub fn occupant(
    index: &Index<'_>,
    scope: &Scope<'_>,
    directory: &Inode,
    name: &Name,
) -> Result<Option<Child>> {
    posix::require_search(&scope.user, directory)?;
    scope.act_as(directory, Mode::ReadCopy)?;
    let index = &index.of(directory.tree);
    let Some(instance) = scope.version_of(directory) else {
        in_doubt::require_name(index, directory.located(), name)?;
        let child = directories::find(index, directory.id, name);
        let child = scope.call.blame(child, || Subject::entry(directory.tree, directory.id, name))?;
        scope.call.note_seen(directory.id);
        child.iter().for_each(|child| scope.call.note_seen(child.inode.id));
        child.iter().try_for_each(|child| in_doubt::require_object(index, child.inode.located()))?;
        return Ok(child);
    };
    let differing = instance.entries.lock().find(name);
    let Some(staged) = differing else { return directories::find(index, instance.original.object, name) };
    // The version keeps the entry, but not the object, which may have left the share since.
    let child =
        staged.map(|staged| Ok(Child { cookie: staged.cookie, inode: scope.find(index, staged.object)? }));
    child.transpose()
}

/// As [`occupant`], but the view must see the object.
pub fn child(index: &Index<'_>, scope: &Scope<'_>, directory: &Inode, name: &Name) -> Result<Option<Child>> {
    let child = occupant(index, scope, directory, name)?;
    match &child {
        Some(child) if scope.view.hides(child.inode.id) => Err(Error::NotFound),
        Some(Child { inode, .. }) => scope.require_on(inode, Rights::empty()).map(|()| child),
        None => Ok(None),
    }
}

/// What a link leads to. Any other object is returned as it is, and so is a link that has ended. A link in a snapshot or
/// a fork is not crossed, because its giver has passed on neither the past nor the right to fork.
pub fn cross(index: &Index<'_>, scope: &mut Scope<'_>, inode: Inode) -> Result<Inode> {
    let (&Body::Link { grant, target }, Tree::Live) = (&inode.body, inode.tree) else { return Ok(inode) };
    let beyond = scope.view.across(index, scope.call.sealer(), grant).and_then(|view| {
        let beyond = Scope::enter(scope.call, view)?;
        Ok((beyond.find(index, target)?, beyond))
    });
    match beyond {
        Ok((target, beyond)) => {
            *scope = beyond;
            Ok(target)
        }
        Err(Error::Refused(_) | Error::Stale) => Ok(inode),
        Err(error) => Err(error),
    }
}

pub fn step(index: &Index<'_>, scope: &mut Scope<'_>, directory: &Inode, name: &Name) -> Result<Inode> {
    if name.is_reserved() {
        posix::require_search(&scope.user, directory)?;
        return match name.as_bytes() {
            b"." => Ok(directory.clone()),
            b".." => parent(index, scope, directory),
            _ if directory.id == scope.view.root() => scope.view.snapshot_folder(index),
            _ => Err(Error::NotFound),
        };
    }
    if directory.id == HISTORY {
        return snapshot_folder::enter(index, scope, snapshot_folder::find(index, name)?)?
            .ok_or(Error::NotFound);
    }
    match child(index, scope, directory, name)? {
        Some(Child { inode, .. }) => {
            scope
                .call
                .blame(inode.require_intact(), || Subject::entry(directory.tree, directory.id, name))?;
            cross(index, scope, inode)
        }
        None if snapshot_folder::is_named_by(scope, directory, name) => scope.view.snapshot_folder(index),
        None => Err(Error::NotFound),
    }
}

/// The root of a share is its own parent. The parent of a link's target is the directory of the link.
pub fn parent(index: &Index<'_>, scope: &mut Scope<'_>, directory: &Inode) -> Result<Inode> {
    let (mut place, index) = (directory.place, &index.of(directory.tree));
    if directory.id == HISTORY {
        return scope.find(index, scope.view.root());
    }
    if directory.id == scope.view.root() {
        if scope.view.route.snapshot.is_some() {
            *scope = Scope::enter(scope.call, View::of_grant(index, scope.view.route.grant)?)?;
            return scope.view.snapshot_folder(index);
        }
        let Some((before, link)) = scope.view.back(index, scope.call.sealer())? else {
            return Ok(directory.clone());
        };
        let Role::Link(entry) = scope.view.lineage.member(link)?.role else { return Err(Error::Stale) };
        place = Inode::load(index, entry)?.place;
        *scope = Scope::enter(scope.call, before)?;
    }
    let parent = Inode::load(index, place.ok_or(Error::NotFound)?.directory)?;
    if scope.view.hides(parent.id) {
        return Err(Error::Stale);
    }
    if parent.id != scope.view.root() {
        scope.require_on(&parent, Rights::empty())?;
    }
    Ok(parent)
}

/// Follows a path from the root of the share.
pub fn resolve(index: &Index<'_>, scope: &mut Scope<'_>, path: &[Name]) -> Result<Inode> {
    check_depth(path)?;
    let root = scope.find(index, scope.view.root())?;
    path.iter().try_fold(root, |directory, name| step(index, scope, &directory, name))
}

/// The object that a locator names, and its scope.
pub fn locate<'a>(call: Call<'a>, index: &Index<'_>, at: &Locator) -> Result<(Scope<'a>, Inode)> {
    locate_path(call, index, &at.root, &at.path)
}

pub fn locate_path<'a>(
    call: Call<'a>,
    index: &Index<'_>,
    root: &Root,
    path: &[Name],
) -> Result<(Scope<'a>, Inode)> {
    check_depth(path)?;
    let (mut scope, start) = match root {
        Root::Handle(handle) => Scope::of_handle(call, index, handle)?,
        Root::Token(token) => {
            let scope = Scope::of_token(call, index, token)?;
            scope.find(index, scope.view.root()).map(|root| (scope, root))?
        }
    };
    let found = path.iter().try_fold(start, |directory, name| step(index, &mut scope, &directory, name))?;
    Ok((scope, found))
}

pub fn check_depth(path: &[Name]) -> Result<()> {
    if path.len() > limits::PATH_DEPTH { Err(Error::NameTooLong) } else { Ok(()) }
}
