//! A directory's entries. Each is stored three times: by name, by cookie, and in the object that it names.
//!
//! Any one is rebuilt from the others. Where they disagree the object is believed, so that no old entry
//! brings back into a share what has been moved out of it.

use helixfs_store::format::{Entry, Key, Listed, Loss, ParentEntry, ROOT, RawKey, Tree, keys, tables};
use helixfs_store::history;
use helixfs_wire::{Kind, Name, ObjectId, Result};

use super::draft::Draft;
use super::objects;
use crate::directories::DOT_DOT_COOKIE;
use crate::directories::sites::Subject;

fn report_rebuilt(draft: &mut Draft<'_>, tree: Tree, directory: ObjectId) {
    draft.report_on(
        Subject::object(tree, directory),
        "some of its entries are damaged",
        Some("rebuilt them"),
    );
}

fn report_dropped(draft: &mut Draft<'_>, tree: Tree, directory: ObjectId, name: &Name) {
    let problem = "the name is left over from something that has been moved or removed";
    draft.report_on(Subject::entry(tree, directory, name), problem, Some("removed it"));
}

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

pub fn examine_listed(draft: &mut Draft<'_>, tree: Tree, directory: ObjectId) -> Result<()> {
    each_listed(draft, tree, directory, |draft, place, listed| {
        let (key, own) =
            (keys::entry(directory, &listed.name), Entry { object: listed.object, cookie: place.cookie });
        let entry = draft.tree(tree).get(&key)?;
        let is_taken = match entry.filter(|entry| *entry != own) {
            Some(other) => {
                is_claimed(draft, tree, other.object, ParentEntry { directory, cookie: other.cookie })?
            }
            None => false,
        };
        // A fork's own entry is newer than what shows through where its listing is lost.
        let is_own = |key: &RawKey| history::is_own(&draft.tree(tree), key);
        let is_outdated = matches!(tree, Tree::Fork { .. })
            && entry != Some(own)
            && is_own(&key.raw)?
            && !is_own(&keys::listed(place).raw)?;
        let kind = if is_taken || is_outdated || listed.name.is_reserved() {
            None
        } else {
            claim(draft, tree, listed.object, place, Some(listed.kind))?
        };
        let Some(kind) = kind else {
            report_dropped(draft, tree, directory, &listed.name);
            draft.touched.insert(listed.object);
            draft.write(tree, keys::listed(place), None)?;
            return if entry == Some(own) { draft.write(tree, key, None) } else { Ok(()) };
        };
        if entry != Some(own) {
            report_rebuilt(draft, tree, directory);
            draft.write(tree, key, Some(&own))?;
        }
        if kind != listed.kind {
            draft.write(tree, keys::listed(place), Some(&Listed { kind, ..listed }))
        } else {
            Ok(())
        }
    })
}

pub fn examine_entries(draft: &mut Draft<'_>, tree: Tree, directory: ObjectId) -> Result<()> {
    let first: Key<Entry> = RawKey { id: directory.0, ..RawKey::first_of(tables::ENTRIES) }.into();
    draft.each_of(tree, first, |draft, key, Entry { object, cookie }| {
        let place = ParentEntry { directory, cookie };
        let Some(name) = Name::new(&key.tail).ok().filter(|name| !name.is_reserved()) else {
            report_rebuilt(draft, tree, directory);
            return draft.write::<Entry>(tree, key.into(), None);
        };
        let kind = match draft.tree(tree).get(&keys::listed(place))? {
            Some(listed) if (listed.object, &listed.name) == (object, &name) => return Ok(()),
            Some(_) => None,
            None => claim(draft, tree, object, place, None)?,
        };
        let Some(kind) = kind else {
            report_dropped(draft, tree, directory, &name);
            return draft.write::<Entry>(tree, key.into(), None);
        };
        report_rebuilt(draft, tree, directory);
        draft.write(tree, keys::listed(place), Some(&Listed { object, kind, name }))
    })
}

fn is_claimed(draft: &Draft<'_>, tree: Tree, id: ObjectId, place: ParentEntry) -> Result<bool> {
    Ok(draft.object(tree, id)?.is_some_and(|object| {
        object.place == Some(place)
            || (!object.is_directory() && draft.tree(tree).get(&keys::other_place(id, place)) == Ok(Some(())))
    }))
}

/// The object's kind, if it is at that place. One whose record is lost gets another.
fn claim(
    draft: &mut Draft<'_>,
    tree: Tree,
    id: ObjectId,
    place: ParentEntry,
    kind: Option<Kind>,
) -> Result<Option<Kind>> {
    if id <= ROOT || place.cookie <= DOT_DOT_COOKIE {
        return Ok(None);
    }
    let object = draft.object(tree, id)?;
    let may_be_directory = object.as_ref().is_none_or(|object| object.is_directory());
    let usage_record = if may_be_directory { draft.tree(tree).get(&keys::usage_record(id))? } else { None };
    // Each change below a directory writes its tally, which so may know of a move that is lost.
    if draft.losses.may_be_stale()
        && usage_record.is_some_and(|usage_record| usage_record.parent != Some(place.directory))
    {
        return Ok(None);
    }
    let Some(object) = object else {
        let is_directory = kind.map_or(usage_record.is_some(), |kind| kind == Kind::Directory);
        return match is_directory {
            true => objects::rebuild_directory(draft, tree, id, Some(place)).map(|()| Some(Kind::Directory)),
            false => objects::stand_in(draft, tree, id, place).map(|()| Some(Kind::File)),
        };
    };
    if object.place == Some(place) || is_claimed(draft, tree, id, place)? {
        return Ok(Some(object.kind()));
    }
    let lacks_a_name = object.loss == Some(Loss::Record)
        || object.names as usize > objects::places(draft, tree, id, &object)?.len();
    if object.is_directory() || !lacks_a_name {
        return Ok(None);
    }
    report_rebuilt(draft, tree, place.directory);
    draft.write(tree, keys::other_place(id, place), Some(&())).map(|()| Some(object.kind()))
}

/// Takes an entry away. Its directory's counts follow when that is next looked at.
pub fn remove(draft: &mut Draft<'_>, tree: Tree, id: ObjectId, place: ParentEntry) -> Result<Option<Name>> {
    let listed = draft.tree(tree).get(&keys::listed(place))?;
    if draft.tree(tree).get(&keys::other_place(id, place))?.is_some() {
        draft.write(tree, keys::other_place(id, place), None)?;
    }
    let Some(Listed { name, .. }) = listed.filter(|listed| listed.object == id) else { return Ok(None) };
    draft.write(tree, keys::listed(place), None)?;
    draft.write(tree, keys::entry(place.directory, &name), None).map(|()| Some(name))
}
