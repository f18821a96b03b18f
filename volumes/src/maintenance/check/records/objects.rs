//! An object's record: its names and their count, its attributes, and whether it can be reached.

use std::collections::BTreeSet;

use helixfs_store::Until;
use helixfs_store::format::{
    Body, Directory, Loss, Object, ParentEntry, ROOT, SCRATCH, Tree, UsageRecord, keys,
};
use helixfs_wire::{Kind, ObjectId, Result};

use super::draft::{Draft, LossPolicy};
use super::queries::{each_listed, is_inside_itself, other_parents};
use super::{lost_found, rebuild};
use crate::fs::{DOT_DOT_COOKIE, Subject};

/// Deals with the records of an object that has none of its own.
pub fn examine_remnants(draft: &mut Draft<'_>, tree: Tree, id: ObjectId) -> Result<()> {
    let (index, first) = (draft.tree(tree), ParentEntry { directory: id, cookie: 0 });
    let object = index.get(&keys::object(id))?;
    if object.as_ref().is_some_and(Object::is_directory) {
        return Ok(());
    }
    if id != SCRATCH && !index.scan(&keys::listed(first), Until::EndOfId, 1)?.is_empty() {
        return rebuild::directory(draft, tree, id, object.and_then(|object| object.place));
    }
    let mut were_any = false;
    if let Some(record) =
        index.get(&keys::usage_record(id))?.filter(|record| !record.retired && id != SCRATCH)
    {
        were_any = true;
        draft.strays.insert(id);
        draft.save_usage(tree, id, UsageRecord { retired: true, ..record })?;
    }
    if object.is_none() {
        were_any |= !lost_found::take_xattrs(draft, tree, id)?.is_empty();
        for place in other_parents(draft, tree, id)? {
            were_any = true;
            draft.write(tree, keys::other_parent(id, place), None)?;
        }
    }
    if were_any {
        draft.report_repaired(tree, id, "its record and its name are lost", "dropped what was left");
    }
    Ok(())
}

pub fn examine(draft: &mut Draft<'_>, tree: Tree, id: ObjectId) -> Result<()> {
    let Some(stored) = draft.object(tree, id)? else { return Ok(()) };
    let (mut object, subject) = (stored.clone(), Subject::object(tree, id));
    // A change that follows from a repair already reported is not reported again.
    let is_news = !draft.touched.contains(&id);
    settle_names(draft, tree, id, &mut object)?;
    count_xattrs(draft, tree, id, &mut object)?;
    if let Body::Directory(directory) = &mut object.body {
        count_entries(draft, tree, id, directory)?;
    }
    let counts = |it: &Object| {
        let directory =
            if let Body::Directory(directory) = &it.body { Some(directory.clone()) } else { None };
        (it.names, it.place, it.account, it.xattrs, it.xattr_bytes, it.loss, directory)
    };
    let is_unreachable = object.names == 0 && is_abandoned(draft, tree, id, &stored)?;
    if counts(&object) != counts(&stored) {
        if is_news && !is_unreachable && object.loss == stored.loss {
            draft.report_on(subject, "its count of links or of entries is wrong", Some("corrected it"));
        }
        draft.touched.extend(stored.account);
        draft.save(tree, id, &object)?;
    }
    draft.strays.extend((object.names == 0).then_some(id));
    if object.is_directory() {
        keep_usage_record(draft, tree, id, &object, is_news)?;
    }
    match (object.private, is_unreachable) {
        (Some(_), true) => draft.put(keys::orphan(tree.locate(id)), &tree),
        (None, true) => lost_found::adopt(draft, tree, id, object, "no folder has a name for it"),
        (None, false) if object.is_directory() && is_inside_itself(draft, tree, id)? => {
            object.place.map_or(Ok(()), |place| rebuild::remove_entry(draft, tree, id, place).map(drop))?;
            lost_found::adopt(draft, tree, id, object, "the folder lies inside itself")
        }
        (None, false) => treat_loss(draft, tree, id, object),
        (Some(_), false) => Ok(()),
    }
}

/// Keeps the places at which a directory has an entry for it.
fn settle_names(draft: &mut Draft<'_>, tree: Tree, id: ObjectId, object: &mut Object) -> Result<()> {
    let (index, others) = (draft.tree(tree), other_parents(draft, tree, id)?);
    let mut places = Vec::new();
    for place in object.place.into_iter().chain(others.iter().copied().filter(|it| Some(*it) != object.place))
    {
        places.extend(
            index.get(&keys::listed(place))?.is_some_and(|listed| listed.object == id).then_some(place),
        );
    }
    let further = BTreeSet::from_iter(places.iter().skip(1));
    for place in others.iter().filter(|place| !further.contains(place)) {
        draft.write(tree, keys::other_parent(id, *place), None)?;
    }
    object.names = if id == ROOT { 1 } else { places.len() as u32 };
    object.place = places.first().copied();
    object.account = object.place.map(|place| place.directory).or(object.account).filter(|_| id != ROOT);
    Ok(())
}

fn count_xattrs(draft: &mut Draft<'_>, tree: Tree, id: ObjectId, object: &mut Object) -> Result<()> {
    let (mut count, mut bytes) = (0_u16, 0);
    draft.each_of(tree, keys::xattr(id, &[]), |_, key, value| {
        (count, bytes) = (count.saturating_add(1), bytes + (key.tail.len() + value.len()) as u64);
        Ok(())
    })?;
    if count < object.xattrs {
        object.loss = object.loss.or(Some(Loss::Xattrs));
    }
    (object.xattrs, object.xattr_bytes) = (count, bytes);
    Ok(())
}

fn count_entries(draft: &mut Draft<'_>, tree: Tree, id: ObjectId, directory: &mut Directory) -> Result<()> {
    *directory = Directory { added: directory.added, ..Directory::default() };
    each_listed(draft, tree, id, |_, place, listed| {
        directory.entries += 1;
        directory.subdirectories += u64::from(listed.kind == Kind::Directory);
        directory.added = directory.added.max(place.cookie.saturating_sub(DOT_DOT_COOKIE));
        Ok(())
    })
}

/// Whether an object without a name should have one, as neither a link nor the list of orphans knows of it.
fn is_abandoned(draft: &Draft<'_>, tree: Tree, id: ObjectId, stored: &Object) -> Result<bool> {
    let is_expected_there = tree == Tree::Live && draft.timeline.rewind.is_none();
    match (stored.private, stored.names) {
        (None, 1..) => Ok(true),
        _ => Ok(is_expected_there
            && !draft.has(&keys::orphan(tree.locate(id)))?
            && !draft.has(&keys::incoming_links(id))?),
    }
}

fn keep_usage_record(
    draft: &mut Draft<'_>,
    tree: Tree,
    id: ObjectId,
    object: &Object,
    is_news: bool,
) -> Result<()> {
    let stored = draft.usage(tree, id)?;
    let (parent, guard) = (object.account, Some((object.mode, object.owner)));
    let record = UsageRecord { parent, guard, retired: false, ..stored.unwrap_or_default() };
    if stored == Some(record) {
        return Ok(());
    }
    if is_news {
        draft.report_repaired(tree, id, "its usage record for quotas is lost, or wrong", "made it again");
    }
    draft.touched.extend(stored.and_then(|stored| stored.parent).into_iter().chain(parent));
    draft.save_usage(tree, id, record)
}

fn treat_loss(draft: &mut Draft<'_>, tree: Tree, id: ObjectId, object: Object) -> Result<()> {
    let is_kept = tree == Tree::Live && object.loss.is_some() && draft.has(&keys::incoming_links(id))?;
    let Some(loss) = object.loss.filter(|_| object.names > 0 || is_kept) else { return Ok(()) };
    let damage = object.root_node().and_then(|root| draft.damage.get(&root).cloned());
    let problem = match loss {
        Loss::Record => "its record is lost".into(),
        Loss::Blocks if object.content_bytes() == 0 => "all of its data is lost".into(),
        Loss::Blocks => damage.unwrap_or("some of its data is lost".into()),
        Loss::Xattrs => "some of its extended attributes are lost".into(),
    };
    match (draft.policy, loss) {
        (LossPolicy::Contain, _) => {
            draft.report_unrepaired(Subject::object(tree, id), problem);
            Ok(())
        }
        (LossPolicy::Remove(_), Loss::Xattrs) => {
            draft.report_repaired(tree, id, problem, "it goes on without them");
            draft.save(tree, id, &Object { loss: None, ..object })
        }
        (LossPolicy::Remove(_), _) => lost_found::evacuate(draft, tree, id, object, &problem),
    }
}
