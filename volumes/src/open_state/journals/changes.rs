//! Works out from a transaction's keys what it does below some folders, so that no handler has to say.

use std::cmp::Reverse;
use std::rc::Rc;

use foldhash::HashMap;
use helixfs_store::format::tables::{ENTRIES, OBJECTS, XATTRS};
use helixfs_store::format::{Content, Entry, RawKey, Tree, Version};
use helixfs_store::{Index, Transaction};
use helixfs_wire::{
    Difference, DifferenceKind, Error, ObjectId, Owner, Result, Rights, Timestamp, TreePath, ViewId,
};

use crate::access::{View, VisiblePaths};
use crate::fs::{Inode, directories};
use crate::limits;

/// What a view sees under one key, before the transaction or after it.
struct Sight {
    paths: Vec<TreePath>,
    state: State,
}

#[derive(PartialEq)]
enum State {
    Entry(ObjectId),
    /// A write may change content in place, but then moves the time.
    Object(u32, Owner, Option<Content>, Option<Timestamp>),
    Xattr(Option<Vec<u8>>),
}

/// All that decides what a view sees below a top. Views that agree in it share the work.
type Outlook = (Version, ObjectId, Option<(u32, u32)>, bool);

/// The changes below each top, as its view sees them. It is `None` where they cannot be told.
pub fn seen_by(
    transaction: &mut Transaction<'_>,
    watched: &[(ViewId, ObjectId)],
) -> Vec<Option<Rc<[Difference]>>> {
    let keys =
        transaction.changed_keys().into_iter().filter(|key| matches!(key.table, OBJECTS | XATTRS | ENTRIES));
    let (keys, has_rewound) = (Vec::from_iter(keys.cloned()), transaction.has_rewound());
    let look = |index: &Index<'_>| {
        let mut seen = HashMap::<Outlook, _>::default();
        let outlook = |&(view, top): &(ViewId, ObjectId)| {
            let view =
                View::load_live(index, view).ok()?.filter(|it| !has_rewound || it.tree() != Tree::Live)?;
            view.holds(index, &Inode::load(&index.of(view.tree()), top).ok()?).ok()?.then_some(())?;
            let (user, administers) = (
                view.fixed_user().map(|it| (it.uid, it.gid)),
                view.lineage.rights().contains(Rights::ADMINISTER),
            );
            let outlook = (view.tree().version(), top, user, administers);
            seen.entry(outlook).or_insert_with(|| sights(index, &view, top, &keys).ok());
            Some(outlook)
        };
        (Vec::from_iter(watched.iter().map(outlook)), seen)
    };
    let ((later, mut after), (earlier, before)) = (look(transaction), transaction.look_back(look));
    let compared = |(outlook, before): (Outlook, Option<_>)| {
        Some((outlook, compare(before?, after.remove(&outlook)??).into()))
    };
    let changes = HashMap::<_, Rc<_>>::from_iter(before.into_iter().filter_map(compared));
    earlier
        .into_iter()
        .zip(later)
        .map(|(earlier, later)| changes.get(&earlier.and(later)?).cloned())
        .collect()
}

fn sights(index: &Index<'_>, view: &View, top: ObjectId, keys: &[RawKey]) -> Result<Vec<Option<Sight>>> {
    let own = keys.iter().filter(|key| key.version == view.tree().version());
    let (tree, mut paths) = (&index.of(view.tree()), VisiblePaths::new(index.of(view.tree()), view, top));
    if own.clone().count() > limits::JOURNALED_RECORDS {
        return Err(Error::Stale);
    }
    let sight = |key: &RawKey| {
        let (id, key) = (ObjectId(key.id), key.as_live());
        if key.table == ENTRIES {
            let Some(folder) = paths.of_folder(id)? else { return Ok(None) };
            let path = folder.join(&key.tail);
            let entry = tree.get::<Entry>(&key.into())?.filter(|entry| !view.hides(entry.object));
            return Ok(entry.map(|entry| Sight { paths: vec![path], state: State::Entry(entry.object) }));
        }
        let Some(inode) = Inode::find(tree, id)?.filter(|_| !view.hides(id)) else { return Ok(None) };
        let mut found = Vec::from_iter((id == top).then(TreePath::default));
        let places = directories::places(tree, &inode)?;
        if places.is_none() && directories::is_within(tree, &inode, top)? {
            return Err(Error::TooManyLinks);
        }
        for place in places.into_iter().flatten() {
            found.extend(paths.of_entry(place)?);
        }
        let modified = Some(inode.modified).filter(|_| !inode.is_directory());
        let state = match key.table {
            XATTRS => State::Xattr(tree.get(&key.into())?),
            _ => State::Object(inode.mode, inode.owner, inode.content(), modified),
        };
        Ok(Some(Sight { paths: found, state }))
    };
    own.map(sight).collect()
}

/// Removals come first, and from the bottom up, so that each change makes sense after those before it.
fn compare(before: Vec<Option<Sight>>, after: Vec<Option<Sight>>) -> Vec<Difference> {
    let (mut removed, mut others) = (Vec::new(), Vec::new());
    for sights in before.into_iter().zip(after) {
        match sights {
            (Some(before), Some(after)) if before.state == after.state => {}
            (Some(before), Some(after)) => {
                let is_entry = matches!(after.state, State::Entry(_));
                let kind = if is_entry { DifferenceKind::Replaced } else { DifferenceKind::Modified };
                let paths = after.paths.into_iter().filter(|_| !before.paths.is_empty());
                others.extend(paths.map(|path| (path, kind)));
            }
            (Some(Sight { paths, state: State::Entry(_) }), None) => removed.extend(paths),
            (None, Some(Sight { paths, state: State::Entry(_) })) => {
                others.extend(paths.into_iter().map(|path| (path, DifferenceKind::Added)));
            }
            _ => {}
        }
    }
    removed.sort_by_key(|path| Reverse(path.clone()));
    others.sort();
    others.dedup_by(|next, first| next.0 == first.0);
    let all = removed.into_iter().map(|path| (path, DifferenceKind::Removed)).chain(others);
    all.map(|(path, kind)| Difference::at(&path, kind)).collect()
}
