//! Changes a directory's entries. A live directory changes at once, and a private version at its commit.

use std::collections::BTreeSet;
use std::sync::Arc;

use helixfs_store::format::{Cost, Edits, EntryEdit, Located, Private, keys};
use helixfs_store::{Index, Transaction};
use helixfs_wire::{Access, Error, GrantId, Mode, Name, ObjectId, Result, Rights};

use super::call::Call;
use super::scope::Scope;
use crate::access::{Event, grants};
use crate::commits::{edits, in_doubt};
use crate::fs::{Child, Inode, directories, posix};
use crate::open_state::{Hold, Instance, Staged, removal};

/// Changing a private version that can never be committed needs no rights.
pub fn require_rights(scope: &Scope<'_>, directory: &Inode, wanted: Rights) -> Result<()> {
    match scope.instance_of(directory).map(|instance| instance.claim.mode) {
        Some(Mode::WriteCopy) => Ok(()),
        Some(mode) if !mode.writes() => Err(Error::NotOpen),
        _ => scope.require(wanted),
    }
}

pub fn require_addition(index: &Index<'_>, scope: &Scope<'_>, directory: &Inode) -> Result<()> {
    require_rights(scope, directory, Rights::LINK)?;
    if directory.private.is_none() && !directory.is_alive(index)? {
        return Err(Error::NotFound);
    }
    posix::require(&scope.user, directory, Access::WRITE)
}

/// An entry of a live directory is about to change. No lock may be in the way, and open versions of
/// the directory keep the entry as it is.
fn unfreeze(index: &Index<'_>, scope: &Scope<'_>, directory: &Inode, name: &Name) -> Result<()> {
    scope.act_as(directory, Mode::WriteOriginal)?;
    preserve(index, scope.call, directory.located(), name)
}

fn preserve(index: &Index<'_>, call: Call<'_>, directory: Located, name: &Name) -> Result<()> {
    call.instances().preserve(directory, name, || {
        let child = directories::find(index, directory.id, name)?;
        Ok(child.map(|Child { cookie, inode }| Staged { cookie, object: inode.id, kind: inode.kind() }))
    })
}

/// Gives an object a name, and saves both. In a private directory the object is new, and nothing
/// that can fail may follow.
pub fn add(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    directory: &mut Inode,
    name: &Name,
    inode: &mut Inode,
) -> Result<()> {
    let (instances, instance) = (scope.call.instances(), scope.instance_of(directory));
    inode.private = directory.private.map(|_| Private { writable: true, cost: Cost::Beyond(0) });
    let is_staged = instance.as_ref().is_some_and(|instance| instance.id == directory.id);
    if is_staged {
        inode.account = Some(directory.id);
        inode.save_as_orphan(transaction)?;
    } else {
        unfreeze(transaction, scope, directory, name)?;
        directories::add(transaction, directory, name, inode, None)?;
        inode.save(transaction)?;
    }
    directory.save(transaction)?;
    let Some(instance) = instance else { return Ok(()) };
    scope.quotas().check(transaction)?;
    let mut entries = instance.entries.lock();
    let edit = is_staged.then_some((name, Some((inode.id, inode.kind()))));
    entries.edit(&instances.entry_room, edit.as_slice())?;
    entries.made.push(inode.id);
    instances.set_owner(inode.id, Some(&instance));
    Ok(())
}

/// Removes an entry, and saves the directory.
pub fn remove(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    directory: &mut Inode,
    name: &Name,
    child: Child,
) -> Result<()> {
    require_empty(&child.inode)?;
    if let Some(instance) = scope.version_of(directory) {
        return instance.entries.lock().edit(&scope.call.instances().entry_room, &[(name, None)]);
    }
    unfreeze(transaction, scope, directory, name)?;
    unlink(transaction, scope, directory, name, child)?;
    directory.save(transaction)
}

/// Moves an entry, and saves all that this changes. `from` and `to` may be one directory.
pub fn rename(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    (from, from_name, mut moved): (&mut Inode, &Name, Child),
    (to, to_name, replaced): (&mut Inode, &Name, Option<Child>),
) -> Result<()> {
    replaced.as_ref().map_or(Ok(()), |replaced| require_empty(&replaced.inode))?;
    if let Some(instance) = scope.version_of(from) {
        let edits = [(from_name, None), (to_name, Some((moved.inode.id, moved.inode.kind())))];
        return instance.entries.lock().edit(&scope.call.instances().entry_room, &edits);
    }
    unfreeze(transaction, scope, from, from_name)?;
    unfreeze(transaction, scope, to, to_name)?;
    let is_same = from.id == to.id;
    // Keeping the cookie means that a listing under way meets a lasting name once, and a renamed entry once at most.
    let cookie = replaced.as_ref().or(is_same.then_some(&moved)).map(|child| child.cookie);
    if let Some(replaced) = replaced {
        unlink(transaction, scope, to, to_name, replaced)?;
    }
    directories::remove(transaction, if is_same { &mut *to } else { &mut *from }, from_name, &mut moved)?;
    directories::add(transaction, to, to_name, &mut moved.inode, cookie)?;
    moved.inode.save(transaction)?;
    to.save(transaction)?;
    if is_same {
        from.clone_from(to);
        return Ok(());
    }
    from.save(transaction)?;
    let share = grants::share_around(transaction, from.id)?;
    grants::note_move(transaction, &moved.inode, share)
}

/// Applies a private version's edits to the live directory, which its lock has kept as it was.
/// It returns the objects that are private no longer.
pub fn commit(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    instance: &Arc<Instance>,
    directory: &mut Inode,
) -> Result<BTreeSet<ObjectId>> {
    let edits = instance.entries.lock().edits();
    let staying: BTreeSet<_> = edits.iter().filter_map(|(_, object)| *object).collect();
    for (name, _) in &edits {
        preserve(transaction, scope.call, directory.located(), name)?;
        match directories::find(transaction, directory.id, name)? {
            Some(mut child) if staying.contains(&child.inode.id) => {
                in_doubt::require_object(transaction, child.inode.located())?;
                directories::remove(transaction, directory, name, &mut child)?;
                child.inode.save(transaction)?;
            }
            Some(child) => {
                require_empty(&child.inode)?;
                unlink(transaction, scope, directory, name, child)?;
            }
            None => {}
        }
    }
    for (name, object) in edits.iter().filter_map(|(name, object)| Some((name, (*object)?))) {
        let mut inode = Inode::load(transaction, object)?;
        directories::add(transaction, directory, name, &mut inode, None)?;
        inode.save(transaction)?;
    }
    directory.save(transaction)?;

    let (made, mut published) = (instance.entries.lock().made.clone(), BTreeSet::new());
    for object in made {
        if let Some(mut inode) = Inode::find(transaction, object)?.filter(|inode| inode.names > 0) {
            inode.private = None;
            inode.save(transaction)?;
            transaction.remove(keys::orphan(inode.located()))?;
            published.insert(object);
        }
    }
    Ok(published)
}

/// Applies edits that have been checked, on behalf of the grant `by`.
pub fn apply<'a>(
    transaction: &mut Transaction<'_>,
    call: Call<'_>,
    by: GrantId,
    edits: &'a Edits,
) -> Result<Option<&'a EntryEdit>> {
    for entry in &edits.entries {
        preserve(transaction, call, transaction.tree.locate(entry.directory), &entry.name)?;
    }
    let removed = BTreeSet::from_iter(&edits.removed);
    let displaced = edits.entries.iter().filter_map(|entry| entry.after.and(entry.before));
    displaced
        .filter(|id| removed.contains(id))
        .for_each(|id| call.note_replaced(transaction.tree.locate(id)));
    for edit in edits.objects.iter().filter(|edit| !edit.is_new) {
        if Inode::find(transaction, edit.id)?.is_some_and(|old| old.content() != edit.record.content()) {
            call.note_replaced(transaction.tree.locate(edit.id));
        }
    }
    edits::apply(transaction, edits, |transaction, directory, name, child| {
        take_name(transaction, (call, by), directory, name, child)
    })
}

fn require_empty(inode: &Inode) -> Result<()> {
    if inode.has_entries() { Err(Error::NotEmpty) } else { Ok(()) }
}

/// Taking an object's last name counts as changing it.
fn unlink(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    directory: &mut Inode,
    name: &Name,
    child: Child,
) -> Result<()> {
    if child.inode.names == 1 {
        scope.act_as(&child.inode, Mode::WriteOriginal)?;
    }
    in_doubt::require_whole(transaction, child.inode.located())?;
    take_name(transaction, (scope.call, scope.giver()), directory, name, child)
}

fn take_name(
    transaction: &mut Transaction<'_>,
    (call, by): (Call<'_>, GrantId),
    directory: &mut Inode,
    name: &Name,
    child: Child,
) -> Result<()> {
    let note = |view, object| call.note_hold(view, object, Hold::Unlinked);
    if let Some((grant, ended)) = removal::unlink(transaction, call.opens(), directory, name, child, note)? {
        call.audit(Event::Revoke { by, grant, ended });
    }
    Ok(())
}
