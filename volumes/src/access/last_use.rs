//! When each grant was last used. The times gather in memory, so that a read need not write.

use foldhash::HashMap;
use helixfs_store::format::keys;
use helixfs_store::{Index, Store};
use helixfs_wire::{GrantId, Result, Timestamp};
use parking_lot::Mutex;

use crate::limits;

/// Seconds since 1970. Only grants that exist are noted, which bounds the table.
#[derive(Default)]
pub struct LastUses(Mutex<HashMap<GrantId, i64>>);

impl LastUses {
    pub fn note(&self, grants: impl Iterator<Item = GrantId>) {
        let now = Timestamp::now().seconds;
        self.0.lock().extend(grants.map(|grant| (grant, now)));
    }

    pub fn last(&self, index: &Index<'_>, grant: GrantId) -> Result<Option<Timestamp>> {
        let recent = self.0.lock().get(&grant).copied();
        let seconds = if recent.is_some() { recent } else { index.get(&keys::last_use(grant))? };
        Ok(seconds.map(|seconds| Timestamp { seconds, nanos: 0 }))
    }

    pub fn store(&self, store: &Store) -> Result<()> {
        let recent: Vec<_> = self.0.lock().iter().map(|(grant, seconds)| (*grant, *seconds)).collect();
        recent.chunks(limits::BACKGROUND_BATCH).try_for_each(|batch| {
            store.catch_up()?;
            store.change(|transaction| {
                for &(grant, seconds) in batch {
                    let seconds = self.0.lock().remove(&grant).unwrap_or(seconds);
                    if transaction.get_shared(&keys::grant(grant))?.is_some() {
                        transaction.put(keys::last_use(grant), &seconds)?;
                    }
                }
                Ok(())
            })
        })
    }
}
