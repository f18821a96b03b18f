//! Finds nameless folders that only each other's links keep alive. Reference counts never free those.

use std::collections::{BTreeMap, BTreeSet};

use helixfs_store::format::tables::GRANTS;
use helixfs_store::format::{Grant, Tree};
use helixfs_wire::{ObjectId, Result, Role};

use super::draft::Draft;
use super::lost_found;
use super::queries::top_of;

pub fn examine(draft: &mut Draft<'_>) -> Result<()> {
    if draft.timeline.rewind.is_some() {
        return Ok(());
    }
    // The nameless targets of the links in each top folder.
    let mut links = BTreeMap::<ObjectId, Vec<ObjectId>>::new();
    draft.each(GRANTS, |draft, _, grant: Grant| {
        if let Role::Link(entry) = grant.role
            && draft.object(Tree::Live, grant.root)?.is_some_and(|target| target.names == 0)
        {
            links.entry(top_of(draft, Tree::Live, entry)?).or_default().push(grant.root);
        }
        Ok(())
    })?;
    let mut unreached = BTreeSet::from_iter(links.values().flatten().copied());
    let mut reached = Vec::from_iter(links.keys().copied().filter(|top| !unreached.contains(top)));
    loop {
        while let Some(top) = reached.pop() {
            reached
                .extend(links.remove(&top).into_iter().flatten().filter(|target| unreached.remove(target)));
        }
        let Some((&id, _)) = links.first_key_value() else { return Ok(()) };
        unreached.remove(&id);
        reached.push(id);
        if let Some(folder) = draft.object(Tree::Live, id)? {
            lost_found::adopt(draft, Tree::Live, id, folder, "only a loop of links leads to it")?;
        }
    }
}
