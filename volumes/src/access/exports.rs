//! An export shares a path, where any other grant shares an object wherever it moves.

use helixfs_store::Index;
use helixfs_store::format::{Body, PathEntry, ROOT, Tree, keys};
use helixfs_wire::{Name, Result};

use crate::fs::directories;

/// The entries that a path follows from the top of the volume, for as far as it leads.
pub fn entries_on(index: &Index<'_>, path: &[Name]) -> Result<Vec<PathEntry>> {
    let (mut directory, mut entries) = (ROOT, Vec::new());
    for name in path {
        let Some(child) = directories::find(index, directory, name)? else { break };
        entries.push(PathEntry { directory, name: name.clone(), object: child.inode.id });
        directory = if let Body::Link { target, .. } = child.inode.body { target } else { child.inode.id };
    }
    Ok(entries)
}

pub fn are_in_place(index: &Index<'_>, entries: &[PathEntry]) -> Result<bool> {
    for PathEntry { directory, name, object } in entries {
        if index
            .of(Tree::Live)
            .get_shared(&keys::entry(*directory, name))?
            .is_none_or(|it| it.object != *object)
        {
            return Ok(false);
        }
    }
    Ok(true)
}
