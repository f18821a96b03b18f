//! The objects of a tree that a pass looks at.

use std::collections::BTreeSet;

use helixfs_store::format::{RawKey, Tree};
use helixfs_store::index::versions;
use helixfs_wire::{ObjectId, Result};

use super::draft::{Draft, PAGE};

pub enum Suspects {
    All,
    Some(BTreeSet<ObjectId>),
}

impl Suspects {
    /// Of all objects, it visits those that may have a record in `table`.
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
