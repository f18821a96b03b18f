//! Makes up for lost records of objects, and removes entries.

use helixfs_store::format::{
    Body, Directory, File, Listed, Loss, OWNER_GRANT, Object, ParentEntry, Tree, keys,
};
use helixfs_wire::{Name, ObjectId, Owner, Result, ViewId};

use super::draft::Draft;

/// A new record. Its creator is the owner's view, so that no drop box sees it.
pub fn blank(
    draft: &Draft<'_>,
    body: Body,
    (mode, owner): (u32, Owner),
    place: Option<ParentEntry>,
) -> Object {
    let object = Object::new(body, mode, owner, ViewId(OWNER_GRANT.0), draft.now);
    Object { place, names: place.is_some().into(), account: place.map(|place| place.directory), ..object }
}

/// Stores a placeholder for a file whose record is lost.
pub fn stand_in(draft: &mut Draft<'_>, tree: Tree, id: ObjectId, place: ParentEntry) -> Result<()> {
    let object = blank(draft, Body::File(File::default()), (0, Owner::ROOT), Some(place));
    draft.save(tree, id, &Object { loss: Some(Loss::Record), ..object })
}

/// Makes a directory's record again. Without a place, a later pass moves it to `lost+found`.
pub fn directory(draft: &mut Draft<'_>, tree: Tree, id: ObjectId, place: Option<ParentEntry>) -> Result<()> {
    let guard = draft.usage(tree, id)?.and_then(|record| record.guard);
    let remedy = match guard {
        Some(_) => "rebuilt it, with new times",
        None => "rebuilt it, with new times, root as its owner and the mode 700",
    };
    draft.report_repaired(tree, id, "the folder's record is lost", remedy);
    let object =
        blank(draft, Body::Directory(Directory::default()), guard.unwrap_or((0o700, Owner::ROOT)), place);
    draft.save(tree, id, &Object { names: 1, ..object })
}

/// Takes an entry away. Its directory's counts follow when that is next looked at.
pub fn remove_entry(
    draft: &mut Draft<'_>,
    tree: Tree,
    id: ObjectId,
    place: ParentEntry,
) -> Result<Option<Name>> {
    let listed = draft.tree(tree).get(&keys::listed(place))?;
    if draft.tree(tree).get(&keys::other_parent(id, place))?.is_some() {
        draft.write(tree, keys::other_parent(id, place), None)?;
    }
    let Some(Listed { name, .. }) = listed.filter(|listed| listed.object == id) else { return Ok(None) };
    draft.write(tree, keys::listed(place), None)?;
    draft.write(tree, keys::entry(place.directory, &name), None).map(|()| Some(name))
}
