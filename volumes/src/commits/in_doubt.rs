//! The locks of prepared transactions. They are records, so they outlast a restart.
//!
//! A transaction locks the objects that it changes and the names that it changes. Other names of the
//! same directory stay usable, so that one transaction in doubt at the top does not stop a volume.

use std::collections::{BTreeMap, BTreeSet};

use helixfs_store::format::{Edits, Key, Located, RawKey, Tree, Version, keys};
use helixfs_store::{Index, Transaction, Until};
use helixfs_wire::{Error, Name, ObjectId, Result, TransactionId};

use crate::fs::{Inode, directories};

/// The id under which a whole tree is locked. A fork that is locked cannot change. While the live tree is locked for a
/// snapshot, no other commit across volumes can be prepared.
const WHOLE_TREE: ObjectId = ObjectId(u64::MAX);
/// The id under which a restore locks every object of the live tree.
const EVERY_OBJECT: ObjectId = ObjectId(u64::MAX - 1);

type Lock = Key<TransactionId>;

fn require_absent(index: &Index<'_>, lock: impl FnOnce() -> Lock) -> Result<()> {
    if index.timeline.prepared == 0 {
        return Ok(());
    }
    index.get(&lock())?.map_or(Ok(()), |holder| Err(Error::InDoubt(holder)))
}

fn require_none_from(index: &Index<'_>, until: Until, first: impl FnOnce() -> Lock) -> Result<()> {
    if index.timeline.prepared == 0 {
        return Ok(());
    }
    index.scan(&first(), until, 1)?.pop().map_or(Ok(()), |(_, holder)| Err(Error::InDoubt(holder)))
}

pub fn require_object(index: &Index<'_>, object: Located) -> Result<()> {
    if object.version == Version::LIVE {
        require_absent(index, || keys::locked_object(Tree::Live.locate(EVERY_OBJECT)))?;
    }
    require_absent(index, || keys::locked_object(object))
}

pub fn require_name(index: &Index<'_>, directory: Located, name: &Name) -> Result<()> {
    require_absent(index, || keys::locked_name(directory, name.as_bytes()))
}

/// Fails if the object is in doubt or, for a directory, any of its names.
pub fn require_whole(index: &Index<'_>, object: Located) -> Result<()> {
    require_object(index, object)?;
    require_none_from(index, Until::EndOfId, || keys::locked_name(object, &[]))
}

/// Fails if moving this directory could make a prepared move put another one inside itself.
pub fn require_movable(index: &Index<'_>, directory: Located) -> Result<()> {
    require_none_from(index, Until::EndOfId, || keys::anchor(directory, &[]))
}

pub fn require_tree(index: &Index<'_>, tree: Tree) -> Result<()> {
    require_object(index, tree.locate(WHOLE_TREE))
}

/// Fails if anything in the live tree is in doubt.
pub fn require_none(index: &Index<'_>) -> Result<()> {
    tables_of(Tree::Live)
        .into_iter()
        .try_for_each(|first| require_none_from(index, Until::EndOfTable, || first))
}

fn tables_of(tree: Tree) -> [Lock; 2] {
    [keys::locked_object(tree.locate(ObjectId(0))), keys::locked_name(tree.locate(ObjectId(0)), &[])]
}

/// Fails if anything at or below `top` is in doubt.
pub fn require_none_below(index: &Index<'_>, top: ObjectId) -> Result<()> {
    if index.timeline.prepared == 0 {
        return Ok(());
    }
    for first in tables_of(index.tree) {
        for (key, holder) in index.scan(&first, Until::EndOfTable, usize::MAX)? {
            let is_below = |inode| directories::is_within(index, &inode, top);
            if Inode::find(index, ObjectId(key.id))?.map_or(Ok(false), is_below)? {
                return Err(Error::InDoubt(holder));
            }
        }
    }
    Ok(())
}

/// Fails if anything that `edits` changes is in doubt.
pub fn require_edits(index: &Index<'_>, edits: &Edits) -> Result<()> {
    let locate = |id| index.tree.locate(id);
    for entry in &edits.entries {
        require_object(index, locate(entry.directory))?;
        require_name(index, locate(entry.directory), &entry.name)?;
        entry.before.map_or(Ok(()), |moved| require_movable(index, locate(moved)))?;
    }
    edits.objects_changed().try_for_each(|id| require_object(index, locate(id)))?;
    edits.removed.iter().try_for_each(|id| require_whole(index, locate(*id)))
}

/// Gathers one transaction's locks.
pub struct Locker {
    pub holder: TransactionId,
    pub taken: Vec<RawKey>,
}

impl Locker {
    pub fn lock_tree(&mut self, transaction: &mut Transaction<'_>, tree: Tree) -> Result<()> {
        self.lock(transaction, keys::locked_object(tree.locate(WHOLE_TREE)))
    }

    pub fn lock_every_object(&mut self, transaction: &mut Transaction<'_>) -> Result<()> {
        self.lock(transaction, keys::locked_object(Tree::Live.locate(EVERY_OBJECT)))
    }

    /// Locks what the edits change, in the transaction's tree.
    pub fn lock_edits(&mut self, transaction: &mut Transaction<'_>, edits: &Edits) -> Result<()> {
        let tree = transaction.tree;
        for touch in &edits.touches {
            let Some(mut directory) = Inode::find(transaction, touch.directory)? else { continue };
            let impossible_name = [&b"/"[..], &self.holder.to_bytes()].concat();
            self.lock(transaction, keys::locked_name(directory.located(), &impossible_name))?;
            // Its attributes stay readable. A new change time makes clients ask for its entries again, and wait.
            directory.save(transaction)?;
        }
        for entry in &edits.entries {
            self.lock(transaction, keys::locked_name(tree.locate(entry.directory), entry.name.as_bytes()))?;
        }
        edits
            .objects_changed()
            .try_for_each(|id| self.lock(transaction, keys::locked_object(tree.locate(id))))?;
        for anchor in anchors(transaction, edits)?.into_iter().map(|id| tree.locate(id)) {
            // Another transaction may be about to move it.
            match transaction.get(&keys::locked_object(anchor))? {
                Some(other) if other != self.holder => return Err(Error::InDoubt(other)),
                _ => self.lock(transaction, keys::anchor(anchor, &self.holder.to_bytes()))?,
            }
        }
        Ok(())
    }

    fn lock(&mut self, transaction: &mut Transaction<'_>, lock: Lock) -> Result<()> {
        match transaction.get(&lock)? {
            Some(holder) if holder == self.holder => Ok(()),
            Some(other) => Err(Error::InDoubt(other)),
            None => {
                self.taken.push(lock.raw.clone());
                transaction.put(lock, &self.holder)
            }
        }
    }
}

/// The directories that will be above those that the edits move.
fn anchors(index: &Index<'_>, edits: &Edits) -> Result<BTreeSet<ObjectId>> {
    let parents =
        BTreeMap::from_iter(edits.entries.iter().filter_map(|entry| Some((entry.after?, entry.directory))));
    let mut anchors = BTreeSet::new();
    for (&object, &parent) in &parents {
        let is_moved = Inode::find(index, object)?.is_some_and(|it| it.is_directory() && it.names > 0);
        let mut next = is_moved.then_some(parent);
        while let Some(above) = next.filter(|above| anchors.insert(*above)) {
            next = match parents.get(&above) {
                Some(parent) => Some(*parent),
                None => Inode::load(index, above)?.place.map(|place| place.directory),
            };
        }
    }
    Ok(anchors)
}

pub fn unlock(transaction: &mut Transaction<'_>, locks: Vec<RawKey>) -> Result<()> {
    locks.into_iter().try_for_each(|lock| transaction.remove(Lock::from(lock)))
}

/// Fails if any transaction is in doubt, in any tree.
pub fn require_no_transaction(index: &Index<'_>) -> Result<()> {
    let first = index.scan(&keys::in_doubt(None), Until::EndOfId, 1)?.pop();
    first.map_or(Ok(()), |(_, kept)| Err(Error::InDoubt(kept.record.id)))
}
