//! Finds those who must know that a transaction changes something at or below an object.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use foldhash::{HashMap, HashSet};
use helixfs_store::format::tables::OBJECTS;
use helixfs_store::format::{RawKey, Tree, Version, keys};
use helixfs_store::{Index, Transaction};
use helixfs_wire::{ObjectId, Result};
use parking_lot::Mutex;

use crate::fs::{Inode, directories};

type ByTop<T> = HashMap<ObjectId, Vec<Weak<T>>>;

pub struct Subscribers<T> {
    /// Taken after the store's lock.
    by_tree: Mutex<HashMap<Version, (Tree, ByTop<T>)>>,
    /// While there are none, a transaction costs nothing more.
    are_any: AtomicBool,
}

impl<T> Default for Subscribers<T> {
    fn default() -> Self {
        Self { by_tree: Mutex::default(), are_any: AtomicBool::new(false) }
    }
}

impl<T> Subscribers<T> {
    /// Call it under the store's lock. It lasts until the subscriber is dropped.
    pub fn add(&self, tree: Tree, top: ObjectId, subscriber: &Arc<T>) {
        let mut by_tree = self.by_tree.lock();
        let known =
            by_tree.entry(tree.version()).or_insert((tree, ByTop::default())).1.entry(top).or_default();
        known.retain(|other| other.strong_count() > 0 && other.as_ptr() != Arc::as_ptr(subscriber));
        known.push(Arc::downgrade(subscriber));
        self.are_any.store(true, SeqCst);
    }

    pub fn retain(&self, keeps: impl Fn(&T) -> bool) {
        let mut by_tree = self.by_tree.lock();
        by_tree.retain(|_, (_, by_top)| {
            by_top.retain(|_, known| {
                known.retain(|subscriber| subscriber.upgrade().is_some_and(|it| keeps(&it)));
                !known.is_empty()
            });
            !by_top.is_empty()
        });
        self.are_any.store(!by_tree.is_empty(), SeqCst);
    }

    /// Call it just before the transaction commits. In doubt, as after damage, it includes all of a tree.
    pub fn affected(&self, transaction: &Transaction<'_>) -> Vec<Arc<T>> {
        if !self.are_any.load(SeqCst) {
            return Vec::new();
        }
        let (by_tree, mut changed, mut found) = (self.by_tree.lock(), transaction.changed_keys(), Vec::new());
        changed.retain(|key| key.table == OBJECTS);
        for changed in changed.chunk_by(|one, other| one.version == other.version) {
            let Some((tree, by_top)) = by_tree.get(&changed[0].version) else { continue };
            match at_or_above(&transaction.of(*tree), changed) {
                Ok(Some(tops)) => found.extend(tops.iter().filter_map(|top| by_top.get(top))),
                _ => found.extend(by_top.values()),
            }
        }
        let rewound = by_tree.get(&Version::LIVE).filter(|_| transaction.has_rewound());
        found.extend(rewound.into_iter().flat_map(|(_, by_top)| by_top.values()));
        let mut found = Vec::from_iter(found.into_iter().flatten().filter_map(Weak::upgrade));
        found.sort_by_key(Arc::as_ptr);
        found.dedup_by_key(|subscriber| Arc::as_ptr(subscriber));
        found
    }
}

/// The later state is enough, since whatever leaves a folder changes that folder too.
fn at_or_above(index: &Index<'_>, changed: &[&RawKey]) -> Result<Option<HashSet<ObjectId>>> {
    let (mut found, mut above) = (HashSet::from_iter(changed.iter().map(|key| ObjectId(key.id))), Vec::new());
    for id in &found {
        let Some(inode) = Inode::find(index, *id)? else { continue };
        let Some(places) = directories::places(index, &inode)? else { return Ok(None) };
        above.extend(places.into_iter().map(|place| place.directory));
    }
    while let Some(folder) = above.pop() {
        if found.insert(folder) {
            above.extend(index.require_shared(&keys::object(folder))?.place.map(|place| place.directory));
        }
    }
    Ok(Some(found))
}
