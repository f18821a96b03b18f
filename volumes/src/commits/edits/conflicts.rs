//! Finds the edits of a fork that conflict with later changes to its original.

use std::collections::{BTreeMap, BTreeSet};

use helixfs_store::Index;
use helixfs_store::format::{Body, Edits};
use helixfs_wire::{Name, ObjectId, Result};

use super::capture::{differs, named};
use crate::fs::{Inode, directories};

/// Each conflict is an object, or a name in it.
pub fn conflicts<'a>(
    live: &Index<'_>,
    base: &Index<'_>,
    root: ObjectId,
    edits: &'a Edits,
) -> Result<Vec<(ObjectId, Option<&'a Name>)>> {
    let new: BTreeSet<_> = edits.objects.iter().filter(|edit| edit.is_new).map(|edit| edit.id).collect();
    // What has been moved out of the folder is no longer the fork's to change.
    let is_there = |id| match Inode::find(live, id)? {
        Some(inode) => directories::is_within(live, &inode, root),
        None => Ok(new.contains(&id)),
    };
    let (mut found, mut names_gained) = (Vec::new(), BTreeMap::<_, i64>::new());
    for entry in &edits.entries {
        let fits = named(live, entry.directory, &entry.name)? == entry.before
            && is_there(entry.directory)?
            && entry.after.map_or(Ok(true), is_there)?;
        found.extend((!fits).then_some((entry.directory, Some(&entry.name))));
        for (object, gain) in [(entry.before, -1), (entry.after, 1)] {
            object.inspect(|object| *names_gained.entry(*object).or_default() += gain);
        }
    }
    for id in edits.objects.iter().filter(|edit| !edit.is_new).map(|edit| edit.id) {
        found.extend((!is_there(id)? || differs(live, base, id)?).then_some((id, None)));
    }
    for &id in &edits.removed {
        names_gained.remove(&id);
        let has_changed = differs(live, base, id)? || entries_of(live, id)? != entries_of(base, id)?;
        found.extend(has_changed.then_some((id, None)));
    }
    // Each side has removed some of a file's names, and meant the others to keep it.
    for (id, gain) in names_gained {
        let names = Inode::find(live, id)?.map(|inode| i64::from(inode.names));
        found.extend(names.is_some_and(|names| names + gain <= 0).then_some((id, None)));
    }
    Ok(found)
}

fn entries_of(index: &Index<'_>, id: ObjectId) -> Result<u64> {
    Ok(match Inode::find(index, id)?.as_ref().map(|inode| &inode.body) {
        Some(Body::Directory(directory)) => directory.entries,
        _ => 0,
    })
}

/// The path of an object, or of a name in it, in the first of these trees that has one.
pub fn path_of(
    trees: [&Index<'_>; 2],
    root: ObjectId,
    id: ObjectId,
    name: Option<&Name>,
) -> Result<Option<Vec<u8>>> {
    for index in trees {
        let found = Inode::find(index, id)?.map(|inode| directories::path_from(index, root, &inode));
        if let Some(mut path) = found.transpose()?.flatten() {
            if let Some(name) = name {
                path.extend((id != root).then_some(b'/'));
                path.extend(name.as_bytes());
            }
            return Ok(Some(path));
        }
    }
    Ok(None)
}
