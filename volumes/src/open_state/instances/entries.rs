//! The private version of a directory, kept as its differences from the live one. So opening it costs nothing, however
//! large the directory is.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;
use helixfs_store::Index;
use helixfs_store::format::Listed;
use helixfs_wire::{Error, Kind, Name, ObjectId, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::fs::directories::{self, Page};
use crate::limits;

/// The holder's own entries are listed after all that a directory could have.
const FIRST_OWN_COOKIE: u64 = 1 << 62;

/// What a name leads to in a private version.
#[derive(Clone, Copy)]
pub struct Staged {
    pub cookie: u64,
    pub object: ObjectId,
    pub kind: Kind,
}

#[derive(Default)]
pub struct Entries {
    /// Names that the live directory has changed since the opening, or that the holder has.
    differing: HashMap<Name, (Option<Staged>, OwnedSemaphorePermit)>,
    by_cookie: BTreeMap<u64, Name>,
    /// The names that the holder has changed, which are what a commit applies.
    edited: BTreeSet<Name>,
    edits: u64,
    /// Objects that were made here, and have no name outside yet.
    pub made: Vec<ObjectId>,
}

impl Entries {
    /// `None` if the live directory has the answer.
    pub fn find(&self, name: &Name) -> Option<Option<Staged>> {
        self.differing.get(name).map(|(staged, _)| *staged)
    }

    pub(super) fn preserve(
        &mut self,
        room: &Arc<Semaphore>,
        name: &Name,
        before: Option<Staged>,
    ) -> Result<()> {
        if self.differing.contains_key(name) {
            return Ok(());
        }
        let permit = Arc::clone(room).try_acquire_owned().ok();
        let permit = permit.filter(|_| self.differing.len() < limits::PRIVATE_ENTRIES_PER_INSTANCE);
        let permit = permit.ok_or_else(|| Error::too_many("changes to the folder since it was opened"))?;
        self.set(name, before, permit);
        Ok(())
    }

    /// Makes all of the holder's changes or none: each name leads to an object, or to nothing.
    pub fn edit(
        &mut self,
        room: &Arc<Semaphore>,
        changes: &[(&Name, Option<(ObjectId, Kind)>)],
    ) -> Result<()> {
        let permits: Result<Vec<_>, _> =
            changes.iter().map(|_| Arc::clone(room).try_acquire_owned()).collect();
        let permits =
            permits.ok().filter(|_| self.edited.len().max(self.made.len()) < limits::EDITS_PER_INSTANCE);
        let permits = permits.ok_or_else(|| Error::too_many("changes for one commit"))?;
        for (&(name, target), permit) in changes.iter().zip(permits) {
            self.edits += 1;
            let cookie = FIRST_OWN_COOKIE + self.edits;
            self.set(name, target.map(|(object, kind)| Staged { cookie, object, kind }), permit);
            self.edited.insert(name.clone());
        }
        Ok(())
    }

    fn set(&mut self, name: &Name, staged: Option<Staged>, permit: OwnedSemaphorePermit) {
        if let Some((Some(earlier), _)) = self.differing.insert(name.clone(), (staged, permit)) {
            self.by_cookie.remove(&earlier.cookie);
        }
        self.by_cookie.extend(staged.map(|staged| (staged.cookie, name.clone())));
    }

    pub fn edits(&self) -> Vec<(Name, Option<ObjectId>)> {
        let target = |name| self.find(name).flatten().map(|staged| staged.object);
        self.edited.iter().map(|name| (name.clone(), target(name))).collect()
    }

    /// Nothing differs any more, and what was `published` is private no longer.
    pub fn committed(&mut self, published: &BTreeSet<ObjectId>) {
        self.made.retain(|object| !published.contains(object));
        *self = Self { made: std::mem::take(&mut self.made), edits: self.edits, ..Self::default() };
    }

    /// As [`directories::list`], for this version of the directory `live`.
    pub fn list(&self, index: &Index<'_>, live: ObjectId, after: u64, limit: usize) -> Result<Page> {
        let Page { entries: mut found, stopped_at } =
            directories::list(index, live, after, limit, limits::LISTING_STEPS)?;
        let stopped_at = stopped_at.or(found.get(limit - 1).map(|(cookie, _)| *cookie));
        found.retain(|(_, listed)| !self.differing.contains_key(&listed.name));
        let own = self.by_cookie.range(after.saturating_add(1)..).take(limit);
        for (_, name) in own.take_while(|(cookie, _)| stopped_at.is_none_or(|last| **cookie <= last)) {
            found.extend(self.find(name).flatten().map(|Staged { cookie, object, kind }| {
                (cookie, Listed { object, kind, name: name.clone() })
            }));
        }
        found.sort_by_key(|(cookie, _)| *cookie);
        let stopped_at = stopped_at.filter(|_| found.len() < limit);
        found.truncate(limit);
        Ok(Page { entries: found, stopped_at })
    }
}
