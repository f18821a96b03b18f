//! Directory entries, and the pointers back from each object to the entries that name it.

pub mod locations;

use std::collections::HashSet;
use std::sync::LazyLock;

use helixfs_store::format::{Body, Directory, Entry, Listed, ParentEntry, ROOT, keys};
use helixfs_store::index::Scanned;
use helixfs_store::{Index, Transaction, Until};
use helixfs_wire::{Error, Name, ObjectId, Result, tree_path};
use quick_cache::sync::Cache;

use super::objects::Inode;
use crate::limits::{BACKGROUND_BATCH, CONTAINMENT_STEPS, LISTING_STEPS, REMEMBERED_NAMES, TRACED_NAMES};

pub const DOT_COOKIE: u64 = 1;
pub const DOT_DOT_COOKIE: u64 = 2;
const FIRST_PLACE: ParentEntry = ParentEntry { directory: ObjectId(0), cookie: 0 };

/// For a file with many names and the root of a share, the name below that root that was last found. It only says
/// where to start looking, so all volumes and trees share it.
static LAST_FOUND: LazyLock<Cache<(ObjectId, ObjectId), ParentEntry>> =
    LazyLock::new(|| Cache::new(REMEMBERED_NAMES));

/// An entry and the object that it names.
pub struct Child {
    pub cookie: u64,
    pub inode: Inode,
}

pub fn find(index: &Index<'_>, directory: ObjectId, name: &Name) -> Result<Option<Child>> {
    let entry = index.get(&keys::entry(directory, name))?;
    entry.map(|it| Ok(Child { cookie: it.cookie, inode: Inode::load(index, it.object)? })).transpose()
}

pub fn last_cookie(directory: &Directory) -> u64 {
    directory.added.saturating_add(DOT_DOT_COOKIE)
}

/// Entries in the order of their cookies, which count up and are never used for another name.
#[derive(Default)]
pub struct Page {
    pub entries: Vec<(u64, Listed)>,
    /// The cookie up to which the page is whole, if it has ended early among names that only other trees have.
    pub stopped_at: Option<u64>,
}

/// It passes over at most `steps` names of other trees.
pub fn list(index: &Index<'_>, directory: ObjectId, after: u64, limit: usize, steps: usize) -> Result<Page> {
    let Some(cookie) = after.checked_add(1) else { return Ok(Page::default()) };
    // The scan stops at this tree's last cookie. Later ones belong to other trees, and may be millions.
    let last = index.get(&keys::object(directory))?.map_or(0, |object| match &object.body {
        Body::Directory(directory) if directory.entries > 0 => last_cookie(directory),
        _ => 0,
    });
    let first = keys::listed(ParentEntry { directory, cookie });
    let Scanned { records, stopped_at } = index.scan_within(&first, Until::Number(last), limit, steps)?;
    let entries = records.into_iter().map(|(key, listed)| (key.number(0), listed)).collect();
    Ok(Page { entries, stopped_at: stopped_at.map(|key| key.number(0)) })
}

/// Entries in the order of their names, and the least name after them if there may be more.
pub type NamePage = (Vec<(Name, Entry)>, Option<Vec<u8>>);

/// Entries in the order of their names, from `least` on, and the least name of the next page if there may be one.
pub fn by_name(index: &Index<'_>, directory: ObjectId, least: &[u8]) -> Result<NamePage> {
    let first = keys::entries_from(directory, least);
    let Scanned { records, stopped_at } =
        index.scan_within(&first, Until::EndOfId, BACKGROUND_BATCH, LISTING_STEPS)?;
    let last = stopped_at.as_ref().or(records.get(BACKGROUND_BATCH - 1).map(|(key, _)| key));
    let next = last.map(|key| tree_path::after(&key.tail));
    let entries = records.into_iter().map(|(key, entry)| Ok((Name::new(&key.tail)?, entry)));
    Ok((entries.collect::<Result<_>>()?, next))
}

/// All entries that name an object, unless they are too many to go through.
pub fn places(index: &Index<'_>, inode: &Inode) -> Result<Option<Vec<ParentEntry>>> {
    let others = match inode.names as usize {
        ..2 => Vec::new(),
        names if names > TRACED_NAMES => return Ok(None),
        names => stored_other_parents(index, inode.id, names - 1)?,
    };
    Ok(Some(inode.place.into_iter().chain(others).collect()))
}

/// Adds an entry, under `cookie` if it takes over from one just removed. The caller saves both objects.
pub fn add(
    transaction: &mut Transaction<'_>,
    parent: &mut Inode,
    name: &Name,
    child: &mut Inode,
    cookie: Option<u64>,
) -> Result<()> {
    let directory = parent.directory()?;
    directory.entries = directory.entries.saturating_add(1);
    directory.subdirectories = directory.subdirectories.saturating_add(child.is_directory().into());
    directory.added = directory.added.saturating_add(cookie.is_none().into());
    let cookie = cookie.unwrap_or(last_cookie(directory));
    parent.modified = transaction.now;

    let (place, object) = (ParentEntry { directory: parent.id, cookie }, child.id);
    transaction.put(keys::entry(parent.id, name), &Entry { object, cookie })?;
    transaction.put(keys::listed(place), &Listed { object, kind: child.kind(), name: name.clone() })?;
    child.names = child.names.saturating_add(1);
    if child.place.is_some() {
        return transaction.put(keys::other_parent(object, place), &());
    }
    child.place = Some(place);
    Ok(())
}

/// Removes an entry. The caller saves both objects, or destroys the child.
pub fn remove(
    transaction: &mut Transaction<'_>,
    parent: &mut Inode,
    name: &Name,
    child: &mut Child,
) -> Result<()> {
    let Child { cookie, inode: child } = child;
    let directory = parent.directory()?;
    directory.entries = directory.entries.saturating_sub(1);
    directory.subdirectories = directory.subdirectories.saturating_sub(child.is_directory().into());
    parent.modified = transaction.now;

    let own = ParentEntry { directory: parent.id, cookie: *cookie };
    transaction.remove(keys::entry(parent.id, name))?;
    transaction.remove(keys::listed(own))?;
    let mut place = Some(own);
    if child.place == place {
        // The names before it may just have been removed, and a scan would pass over each again.
        let next = |from| other_parents_from(transaction, child.id, from, 1).map(|mut found| found.pop());
        place = if child.names < 2 {
            None
        } else {
            next(own)?.map_or_else(|| next(FIRST_PLACE), |it| Ok(Some(it)))?
        };
        child.place = place;
    }
    place.map_or(Ok(()), |place| transaction.remove(keys::other_parent(child.id, place)))?;
    child.names = child.names.saturating_sub(1);
    Ok(())
}

/// Puts a name below `top` into the object's own record, if it has one there. The caller saves it.
pub fn prefer_place_below(transaction: &mut Transaction<'_>, inode: &mut Inode, top: ObjectId) -> Result<()> {
    let Some(own) = inode.place.filter(|_| inode.names > 1) else { return Ok(()) };
    if let Some(place) = place_below(transaction, inode, top)?.filter(|place| *place != own) {
        transaction.remove(keys::other_parent(inode.id, place))?;
        transaction.put(keys::other_parent(inode.id, own), &())?;
        inode.place = Some(place);
    }
    Ok(())
}

pub fn stored_other_parents(index: &Index<'_>, object: ObjectId, limit: usize) -> Result<Vec<ParentEntry>> {
    other_parents_from(index, object, FIRST_PLACE, limit)
}

fn other_parents_from(
    index: &Index<'_>,
    object: ObjectId,
    first: ParentEntry,
    limit: usize,
) -> Result<Vec<ParentEntry>> {
    let records = index.scan(&keys::other_parent(object, first), Until::EndOfId, limit)?.into_iter();
    Ok(records
        .map(|(key, ())| ParentEntry { directory: ObjectId(key.number(0)), cookie: key.number(1) })
        .collect())
}

/// Whether `inode` is `top`, or has a name below it. One that is too far below counts as outside.
pub fn is_within(index: &Index<'_>, inode: &Inode, top: ObjectId) -> Result<bool> {
    if top == ROOT || top == inode.id {
        return Ok(inode.names > 0);
    }
    Ok(place_below(index, inode, top)?.is_some())
}

/// Whether moving the directory `moved` into `target` would put it inside itself.
pub fn would_loop(index: &Index<'_>, moved: ObjectId, target: &Inode) -> Result<bool> {
    let Some(place) = target.place.filter(|_| target.id != moved) else { return Ok(target.id == moved) };
    climb(index, place, moved, |_| true)?.ok_or(Error::NameTooLong)
}

/// The path from `top` down to `inode`, if there is one.
pub fn path_from(index: &Index<'_>, top: ObjectId, inode: &Inode) -> Result<Option<Vec<u8>>> {
    if inode.id == top {
        return Ok(Some(b"/".to_vec()));
    }
    let Some(place) = place_below(index, inode, top)? else { return Ok(None) };
    let mut steps = Vec::new();
    climb(index, place, top, |place| {
        steps.push(place);
        true
    })?;
    let mut path = Vec::new();
    for place in steps.into_iter().rev() {
        path.push(b'/');
        path.extend(index.require(&keys::listed(place))?.name.as_bytes());
    }
    Ok(Some(path))
}

fn place_below(index: &Index<'_>, inode: &Inode, top: ObjectId) -> Result<Option<ParentEntry>> {
    let Some(first) = inode.place else { return Ok(None) };
    if climb(index, first, top, |_| true)? == Some(true) {
        return Ok(Some(first));
    }
    if inode.names < 2 {
        return Ok(None);
    }
    // A directory met before has already failed to lead to `top`.
    let (mut met, start) = (HashSet::new(), LAST_FOUND.get(&(inode.id, top)).unwrap_or(FIRST_PLACE));
    for (mut from, end) in [(start, None), (FIRST_PLACE, Some(start))] {
        // One name in each directory is enough.
        while let Some(place) =
            other_parents_from(index, inode.id, from, 1)?.pop().filter(|it| end.is_none_or(|end| *it < end))
        {
            let is_new = |place: ParentEntry| met.len() < CONTAINMENT_STEPS && met.insert(place.directory);
            if climb(index, place, top, is_new)? == Some(true) {
                LAST_FOUND.insert((inode.id, top), place);
                return Ok(Some(place));
            }
            let Some(next) = place.directory.0.checked_add(1) else { break };
            from = ParentEntry { directory: ObjectId(next), cookie: 0 };
        }
    }
    Ok(None)
}

/// Visits `place` and the entries above it, and says whether they led to `top`. There is no answer
/// if they are too many, or `visit` says to stop.
fn climb(
    index: &Index<'_>,
    mut place: ParentEntry,
    top: ObjectId,
    mut visit: impl FnMut(ParentEntry) -> bool,
) -> Result<Option<bool>> {
    // Format 1 and the commit of a fork can put a tree beyond the limit of depth, and its holder must still reach it.
    for _ in 0..CONTAINMENT_STEPS {
        if !visit(place) {
            break;
        }
        if place.directory == top || place.directory == ROOT {
            return Ok(Some(place.directory == top));
        }
        let Some(above) = index.require_shared(&keys::object(place.directory))?.place else {
            return Ok(Some(false));
        };
        place = above;
    }
    Ok(None)
}
