//! Follows names. Crossing a link, either way, changes the scope.

use helixfs_protocol::{Error, Mode, Name, Result, Rights, Role, limits};

use super::scope::Scope;
use crate::directories::{self, Child};
use crate::format::Body;
use crate::index::Index;
use crate::objects::Inode;
use crate::posix;

/// The entry of this name, whether or not the view sees its object. A link is not crossed.
pub fn occupant(index: &Index, scope: &Scope<'_>, directory: &Inode, name: &Name) -> Result<Option<Child>> {
    posix::require_search(&scope.user, directory)?;
    scope.act_as(directory, Mode::ReadCopy)?;
    let Some(instance) = scope.version_of(directory) else {
        return directories::find(index, directory.id, name);
    };
    let differing = instance.entries.lock().find(name);
    let Some(staged) = differing else { return directories::find(index, instance.original.object, name) };
    // The version keeps the entry, but not the object, which may have left the share since.
    let child = staged.map(|staged| {
        Ok(Child { cookie: staged.cookie, inode: scope.held(index, Inode::find(index, staged.object)?)? })
    });
    child.transpose()
}

/// As [`occupant`], but the view must see the object.
pub fn child(index: &Index, scope: &Scope<'_>, directory: &Inode, name: &Name) -> Result<Option<Child>> {
    let child = occupant(index, scope, directory, name)?;
    child.as_ref().map_or(Ok(()), |child| scope.require_on(&child.inode, Rights::empty()))?;
    Ok(child)
}

/// What a link leads to. Anything else is itself, and so is a link that has ended.
pub fn cross(index: &Index, scope: &mut Scope<'_>, inode: Inode) -> Result<Inode> {
    let Body::Link { grant, target } = inode.body else { return Ok(inode) };
    let beyond = scope.view.across(index, &scope.call.core.sealer, grant).and_then(|view| {
        let beyond = Scope::enter(scope.call, view)?;
        Ok((beyond.held(index, Inode::find(index, target)?)?, beyond))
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

/// One step of a path.
pub fn step(index: &Index, scope: &mut Scope<'_>, directory: &Inode, name: &Name) -> Result<Inode> {
    if !name.is_dots() {
        let child = child(index, scope, directory, name)?.ok_or(Error::NotFound)?;
        return cross(index, scope, child.inode);
    }
    posix::require_search(&scope.user, directory)?;
    if *name == Name::dot() { Ok(directory.clone()) } else { parent(index, scope, directory) }
}

/// The root of a share is its own parent. That of a link's target is the directory of the link.
pub fn parent(index: &Index, scope: &mut Scope<'_>, directory: &Inode) -> Result<Inode> {
    let mut place = directory.place;
    if directory.id == scope.view.root() {
        let Some((before, link)) = scope.view.back(index, &scope.call.core.sealer)? else {
            return Ok(directory.clone());
        };
        let Role::Link(entry) = scope.view.lineage.member(link)?.role else { return Err(Error::Stale) };
        place = Inode::load(index, entry)?.place;
        *scope = Scope::enter(scope.call, before)?;
    }
    let parent = Inode::load(index, place.ok_or(Error::NotFound)?.directory)?;
    if parent.id != scope.view.root() {
        scope.require_on(&parent, Rights::empty())?;
    }
    Ok(parent)
}

/// Follows a path from the root of the share.
pub fn resolve(index: &Index, scope: &mut Scope<'_>, path: &[Name]) -> Result<Inode> {
    check_depth(path)?;
    let root = scope.held(index, Inode::find(index, scope.view.root())?)?;
    path.iter().try_fold(root, |directory, name| step(index, scope, &directory, name))
}

pub fn check_depth(path: &[Name]) -> Result<()> {
    if path.len() > limits::PATH_DEPTH { Err(Error::NameTooLong) } else { Ok(()) }
}
