//! Questions about the draft that several passes ask. None of them changes it.

use std::collections::BTreeSet;

use helixfs_store::format::{Listed, NodeBody, NodeId, Object, ParentEntry, RawKey, TALLEST, Tree, keys};
use helixfs_store::index::versions;
use helixfs_wire::{ObjectId, Result};

use super::draft::{Draft, PAGE};
use crate::fs::directories;

pub fn each_listed<'a>(
    draft: &mut Draft<'a>,
    tree: Tree,
    directory: ObjectId,
    mut visit: impl FnMut(&mut Draft<'a>, ParentEntry, Listed) -> Result<()>,
) -> Result<()> {
    let first = keys::listed(ParentEntry { directory, cookie: 0 });
    draft.each_of(tree, first, |draft, key, listed| {
        visit(draft, ParentEntry { directory, cookie: key.number(0) }, listed)
    })
}

pub fn other_parents(draft: &Draft<'_>, tree: Tree, id: ObjectId) -> Result<Vec<ParentEntry>> {
    directories::stored_other_parents(&draft.tree(tree), id, usize::MAX)
}

/// Where the object says that it is.
pub fn places(draft: &Draft<'_>, tree: Tree, id: ObjectId, object: &Object) -> Result<Vec<ParentEntry>> {
    Ok(object.place.into_iter().chain(other_parents(draft, tree, id)?).collect())
}

/// The directory in which an object counts, or in which a destroyed directory did.
pub fn above(draft: &Draft<'_>, tree: Tree, id: ObjectId) -> Result<Option<ObjectId>> {
    match draft.tree(tree).get_shared(&keys::object(id))? {
        Some(object) => Ok(object.account),
        None => Ok(draft.usage(tree, id)?.and_then(|record| record.parent)),
    }
}

pub fn is_inside_itself(draft: &Draft<'_>, tree: Tree, id: ObjectId) -> Result<bool> {
    let (mut passed, mut next) = (BTreeSet::new(), above(draft, tree, id)?);
    while let Some(directory) = next.filter(|directory| *directory != id && passed.insert(*directory)) {
        next = above(draft, tree, directory)?;
    }
    Ok(next == Some(id))
}

/// The root, or else the object without a name that it lies in.
pub fn top_of(draft: &Draft<'_>, tree: Tree, mut id: ObjectId) -> Result<ObjectId> {
    let mut passed = BTreeSet::new();
    while let Some(place) =
        draft.object(tree, id)?.and_then(|object| object.place).filter(|_| passed.insert(id))
    {
        id = place.directory;
    }
    Ok(id)
}

/// A node's height, going by its first leaf, if it has one left.
pub fn height_of(draft: &Draft<'_>, id: NodeId) -> Result<Option<u8>> {
    height_within(draft, id, TALLEST)
}

fn height_within(draft: &Draft<'_>, id: NodeId, levels: u8) -> Result<Option<u8>> {
    match (draft.get(&keys::node(id))?.map(|node| node.body), levels.checked_sub(1)) {
        (None | Some(NodeBody::Lost), _) => Ok(None),
        (Some(NodeBody::Leaf(_)), _) => Ok(Some(0)),
        (Some(_), None) => Ok(Some(1)),
        (Some(branch), Some(levels)) => {
            let mut below = branch.children().map(|child| height_within(draft, child.node, levels));
            Ok(below.find_map(Result::transpose).transpose()?.map(|height| height + 1))
        }
    }
}

/// The objects of a tree that a pass looks at.
pub enum Suspects {
    All,
    Some(BTreeSet<ObjectId>),
}

impl Suspects {
    /// With `All`, this visits the objects that may have a record in `table`.
    pub fn each<'a>(
        &self,
        draft: &mut Draft<'a>,
        tree: Tree,
        table: u8,
        mut visit: impl FnMut(&mut Draft<'a>, Tree, ObjectId) -> Result<()>,
    ) -> Result<()> {
        if let Self::Some(ids) = self {
            return ids.iter().try_for_each(|id| visit(draft, tree, *id));
        }
        let mut from = Some(0);
        while let Some(id) = from {
            let index = draft.tree(tree);
            let keys =
                versions::keys(&index, &RawKey { id, ..RawKey::first_of(table) }, u64::MAX)?.take(PAGE);
            let ids = keys.map(|key| key.map(|key| ObjectId(key.id))).collect::<Result<BTreeSet<_>>>()?;
            from = ids.last().and_then(|last| last.0.checked_add(1));
            ids.into_iter().try_for_each(|id| visit(draft, tree, id))?;
        }
        Ok(())
    }
}
