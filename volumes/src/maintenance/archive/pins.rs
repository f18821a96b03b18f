//! The files and folders that stay out of the archive.

use foldhash::{HashMap, HashSet};
use helixfs_store::format::{Object, Tree, keys};
use helixfs_store::{Index, Transaction, Until};
use helixfs_wire::{Error, ObjectId, Result};

use crate::limits;

pub struct Pins {
    pinned: HashSet<ObjectId>,
    /// Whether each folder looked at so far lies below a pin.
    covered: HashMap<ObjectId, bool>,
}

impl Pins {
    pub fn load(index: &Index<'_>) -> Result<Self> {
        let stored = index.scan(&keys::pinned(ObjectId(0)), Until::EndOfTable, limits::PINS)?;
        let pinned = stored.into_iter().map(|(key, ())| ObjectId(key.id)).collect();
        Ok(Self { pinned, covered: HashMap::default() })
    }

    pub fn are_any(&self) -> bool {
        !self.pinned.is_empty()
    }

    /// Whether an object is pinned. A file with several names goes by the name that its quota goes by.
    pub fn cover(&mut self, index: &Index<'_>, id: ObjectId, object: &Object) -> Result<bool> {
        let is_own = self.pinned.contains(&id);
        let Some(folder) = object.account.filter(|_| self.are_any() && !is_own) else { return Ok(is_own) };
        if let Some(&is_covered) = self.covered.get(&folder) {
            return Ok(is_covered);
        }
        let mut above = Some(folder);
        for _ in 0..limits::CONTAINMENT_STEPS {
            let Some(unpinned) = above.filter(|above| !self.pinned.contains(above)) else { break };
            above = index.get(&keys::usage_record(unpinned))?.and_then(|record| record.parent);
        }
        if self.covered.len() >= limits::READ_TIMES {
            self.covered.clear();
        }
        Ok(*self.covered.entry(folder).or_insert(above.is_some()))
    }
}

pub fn set(transaction: &mut Transaction<'_>, id: ObjectId, is_pinned: bool) -> Result<()> {
    let mut pinned = Pins::load(transaction)?.pinned;
    if !is_pinned {
        return pinned.get(&id).map_or(Err(Error::NotFound), |id| transaction.remove(keys::pinned(*id)));
    }
    // The pin of something that was removed stays until its place is needed, since a snapshot may bring that back.
    if pinned.len() >= limits::PINS {
        for other in pinned.clone() {
            if transaction.of(Tree::Live).get(&keys::object(other))?.is_none() {
                pinned.remove(&other);
                transaction.remove(keys::pinned(other))?;
            }
        }
    }
    if pinned.len() >= limits::PINS {
        return Err(Error::too_many("pins; pin a folder above them instead"));
    }
    transaction.put(keys::pinned(id), &())
}
