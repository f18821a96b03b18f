//! Works out from a transaction's keys what it does below some folders, so that no handler has to say.

use std::cmp::Reverse;

use helixfs_store::format::tables::{ENTRIES, OBJECTS, XATTRS};
use helixfs_store::format::{Content, Entry, RawKey, Tree};
use helixfs_store::{Index, Transaction};
use helixfs_wire::{Difference, DifferenceKind, Error, ObjectId, Owner, Result, Timestamp, TreePath, ViewId};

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

/// The changes below each top, as its view sees them. It is `None` where they cannot be told.
pub fn seen_by(
    transaction: &mut Transaction<'_>,
    watched: &[(ViewId, ObjectId)],
) -> Vec<Option<Vec<Difference>>> {
    let keys =
        transaction.changed_keys().into_iter().filter(|key| matches!(key.table, OBJECTS | XATTRS | ENTRIES));
    let (keys, has_rewound) = (Vec::from_iter(keys.cloned()), transaction.has_rewound());
    let look = |index: &Index<'_>| {
        let seen = |&(view, top): &(ViewId, ObjectId)| {
            let view =
                View::load_live(index, view).ok()?.filter(|it| !has_rewound || it.tree() != Tree::Live)?;
            sights(index, &view, top, &keys).ok()
        };
        Vec::from_iter(watched.iter().map(seen))
    };
    let (after, before) = (look(transaction), transaction.look_back(look));
    before.into_iter().zip(after).map(|(before, after)| Some(compare(before?, after?))).collect()
}

fn sights(index: &Index<'_>, view: &View, top: ObjectId, keys: &[RawKey]) -> Result<Vec<Option<Sight>>> {
    let own = keys.iter().filter(|key| key.version == view.tree().version());
    let (tree, mut paths) = (&index.of(view.tree()), VisiblePaths::new(index.of(view.tree()), view, top));
    if own.clone().count() > limits::JOURNALED_RECORDS || !view.holds(index, &Inode::load(tree, top)?)? {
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
        for place in directories::places(tree, &inode)?.ok_or(Error::TooManyLinks)? {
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
