//! A directory's entries. Each is stored three times: by name, by cookie, and in the object that it names.
//!
//! Any one is rebuilt from the others. Where they disagree the object is believed, so that no old entry
//! brings back into a share what has been moved out of it.

use helixfs_store::format::{Entry, Key, Listed, Loss, ParentEntry, ROOT, RawKey, Tree, keys, tables};
use helixfs_store::history;
use helixfs_wire::{Kind, Name, ObjectId, Result};

use super::draft::Draft;
use super::queries::{each_listed, places};
use super::rebuild;
use crate::fs::{DOT_DOT_COOKIE, Subject};

fn report_rebuilt(draft: &mut Draft<'_>, tree: Tree, directory: ObjectId) {
    draft.report_repaired(tree, directory, "some of its entries are damaged", "rebuilt them");
}

fn report_dropped(draft: &mut Draft<'_>, tree: Tree, directory: ObjectId, name: &Name) {
    let problem = "the name is left over from something that has been moved or removed";
    draft.report_on(Subject::entry(tree, directory, name), problem, Some("removed it"));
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
            || (!object.is_directory()
                && draft.tree(tree).get(&keys::other_parent(id, place)) == Ok(Some(())))
    }))
}

/// The object's kind, if it is at that place. An object whose record is lost gets a new record.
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
    let record = if may_be_directory { draft.usage(tree, id)? } else { None };
    // Each change below a directory writes its usage record, so that may show a move which is otherwise lost.
    if draft.losses.may_be_stale() && record.is_some_and(|record| record.parent != Some(place.directory)) {
        return Ok(None);
    }
    let Some(object) = object else {
        let is_directory = kind.map_or(record.is_some(), |kind| kind == Kind::Directory);
        return match is_directory {
            true => rebuild::directory(draft, tree, id, Some(place)).map(|()| Some(Kind::Directory)),
            false => rebuild::stand_in(draft, tree, id, place).map(|()| Some(Kind::File)),
        };
    };
    if object.place == Some(place) || is_claimed(draft, tree, id, place)? {
        return Ok(Some(object.kind()));
    }
    let lacks_a_name =
        object.loss == Some(Loss::Record) || object.names as usize > places(draft, tree, id, &object)?.len();
    if object.is_directory() || !lacks_a_name {
        return Ok(None);
    }
    report_rebuilt(draft, tree, place.directory);
    draft.write(tree, keys::other_parent(id, place), Some(&())).map(|()| Some(object.kind()))
}
