//! Suspends grants whose holders may have, or be about to get, access that had ended. Their givers can resume them.

use foldhash::HashSet;
use helixfs_store::format::tables::OBJECTS;
use helixfs_store::format::{Epoch, Grant, GrantState, OWNER_GRANT, RawKey, Tree, Version, keys};
use helixfs_store::{Index, Store, Transaction, Until};
use helixfs_wire::{Error, GrantId, ObjectId, Result, Rights, Role};

use super::grants;
use crate::fs::{Inode, directories};
use crate::limits;

pub fn suspend(transaction: &mut Transaction<'_>, id: GrantId) -> Result<()> {
    transaction.note_revocation();
    let suspend = |grant: &mut Grant| match grant.state {
        GrantState::Active => grant.state = GrantState::Suspended,
        GrantState::Suspended => grant.state = GrantState::SuspendedAgain,
        GrantState::SuspendedAgain | GrantState::Expired | GrantState::Revoked => {}
    };
    grants::update(transaction, id, suspend).map(drop)
}

/// Says whether it was suspended.
pub fn resume(transaction: &mut Transaction<'_>, id: GrantId) -> Result<bool> {
    let is_suspended = transaction.require_shared(&keys::grant(id))?.state.is_suspended();
    if is_suspended {
        grants::update(transaction, id, |grant| grant.state = GrantState::Active)?;
    }
    Ok(is_suspended)
}

/// The shared folders into which a snapshot's restore would bring something back.
pub struct Regained {
    snapshot: Epoch,
    /// It has been moved out of them.
    moved: HashSet<ObjectId>,
    /// It has been removed.
    removed: HashSet<ObjectId>,
    /// It is still there, and has changed.
    changed: HashSet<ObjectId>,
    /// The grants on those folders, up to `last_grant`.
    grants: Vec<GrantId>,
    last_grant: GrantId,
}

impl Regained {
    /// Looks at each object that has changed since the snapshot. It blocks, but holds the store only for moments.
    pub fn find(store: &Store, snapshot: Epoch) -> Result<Self> {
        let (moved, removed, changed, grants) = Default::default();
        let mut found = Self { snapshot, moved, removed, changed, grants, last_grant: OWNER_GRANT };
        let mut resumed = None;
        loop {
            resumed = store.read(|index| {
                let from = keys::superseded_from(snapshot, resumed.take());
                let page = index.scan(&from, Until::EndOfTable, limits::BACKGROUND_BATCH)?;
                let changed = page.iter().filter_map(|(key, _)| RawKey::decode(&key.tail));
                for key in changed.filter(|key| key.table == OBJECTS && key.version == Version::LIVE) {
                    found.compare(index, ObjectId(key.id))?;
                }
                Ok(page.last().map(|(key, _)| key.successor()))
            })?;
            if resumed.is_none() {
                while !found.is_empty() && store.read(|index| found.find_grants(index))? {}
                return Ok(found);
            }
        }
    }

    fn is_empty(&self) -> bool {
        self.moved.is_empty() && self.removed.is_empty() && self.changed.is_empty()
    }

    /// Looks at a batch of grants, and says whether there were any.
    fn find_grants(&mut self, index: &Index<'_>) -> Result<bool> {
        let batch = grants::descendants(index, OWNER_GRANT, self.last_grant, limits::BACKGROUND_BATCH)?;
        for &id in &batch {
            let root = index.require(&keys::grant(id))?.root;
            let is_concerned =
                [&self.moved, &self.removed, &self.changed].iter().any(|it| it.contains(&root));
            self.grants.extend(is_concerned.then_some(id));
            self.last_grant = id;
        }
        Ok(!batch.is_empty())
    }

    fn compare(&mut self, live: &Index<'_>, object: ObjectId) -> Result<()> {
        let past = &live.of(Tree::Past(self.snapshot));
        let Some(then) = Inode::find(past, object)?.filter(|inode| inode.names > 0) else { return Ok(()) };
        let now = Inode::find(live, object)?.filter(|inode| inode.names > 0);
        // A folder's entries are compared as objects of their own.
        if then.is_directory() && now.as_ref().is_some_and(|now| now.place == then.place) {
            return Ok(());
        }
        let is_shared = |id| Ok::<_, Error>(live.get(&keys::holders(Tree::Live.locate(id)))?.is_some());
        if !then.is_directory() && is_shared(object)? {
            self.changed.insert(object);
        }
        let others = if then.names > 1 {
            directories::stored_other_parents(past, object, usize::MAX)?
        } else {
            Vec::new()
        };
        for entry in then.place.into_iter().chain(others) {
            let mut above = Some(entry.directory);
            for _ in 0..limits::CONTAINMENT_STEPS {
                let Some(directory) = above else { break };
                if is_shared(directory)? {
                    match &now {
                        None => self.removed.insert(directory),
                        Some(now) if directories::is_within(live, now, directory)? => {
                            self.changed.insert(directory)
                        }
                        Some(_) => self.moved.insert(directory),
                    };
                }
                above = Inode::load(past, directory)?.place.map(|place| place.directory);
            }
        }
        Ok(())
    }

    /// Suspends the grants that would gain something, and returns them. Any change is a gain to a share that is newer than
    /// the snapshot, unless that can read the snapshot anyway.
    pub fn suspend(&self, transaction: &mut Transaction<'_>) -> Result<Vec<GrantId>> {
        let (snapshot, mut gaining) = (transaction.require(&keys::snapshot(self.snapshot))?, Vec::new());
        if self.is_empty() {
            return Ok(gaining);
        }
        // What is gone now may have been moved out of its share first.
        let has_moved_out = transaction.term_state()?.moved_out_in > Some(self.snapshot);
        let later = grants::descendants(transaction, OWNER_GRANT, self.last_grant, usize::MAX)?;
        for id in self.grants.iter().copied().chain(later) {
            let Some(grant) = transaction.get(&keys::grant(id))? else { continue };
            let is_newer =
                grant.created > snapshot.created || snapshot.last_grant.is_some_and(|last| id.0 > last);
            let gains = self.moved.contains(&grant.root)
                || (self.removed.contains(&grant.root) && (is_newer || has_moved_out))
                || (self.changed.contains(&grant.root) && is_newer);
            let reads =
                grant.terms.rights.contains(Rights::READ) && !matches!(grant.role, Role::Bundle { .. });
            if gains && reads && grant.tree == Tree::Live && !grant.terms.history && !grant.state.has_ended()
            {
                suspend(transaction, id)?;
                gaining.push(id);
            }
        }
        Ok(gaining)
    }
}
