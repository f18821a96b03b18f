//! Keeps all changes out while a repair works out its own. Reads go on.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use helixfs_wire::Result;
use parking_lot::MutexGuard;

use super::Store;
use super::salvage::{Losses, NewIndex};
use crate::index::Records;

pub struct RepairLock<'a> {
    store: &'a Store,
    _repair: MutexGuard<'a, ()>,
}

impl<'a> RepairLock<'a> {
    pub fn take(store: &'a Store) -> Self {
        let repair = store.repair.lock();
        let _no_change_is_under_way = store.lock();
        store.is_repairing.store(true, Relaxed);
        Self { store, _repair: repair }
    }

    /// Makes an image's own changes the store's, in one stable transaction.
    pub fn commit(&self, image: &Records) -> Result<()> {
        self.store.transact(self.store.lock(), |transaction| {
            let changes = image.overlay().in_order(None);
            changes.for_each(|(key, value)| transaction.set(key.clone(), value.clone()));
            Ok(())
        })?;
        self.store.log.sync()?;
        // The log has it, and a checkpoint that fails is tried again.
        let _ = self.store.checkpoint();
        Ok(())
    }

    /// Replaces the index file by a new one, which holds all salvaged records as `repair` has corrected them.
    pub fn rebuild<T>(
        &self,
        may_guess: bool,
        repair: impl FnOnce(Records, Losses) -> Result<(Records, T)>,
    ) -> Result<T> {
        let (store, log) = (self.store, &self.store.log);
        let mut replay_from = store.replay_from.lock();
        log.sync()?;
        let (new, losses) =
            NewIndex::from_salvaged(store.file().pages(), &log.segments, log.salt(), may_guess)?;
        let image = store.state.read().records.image(Some(new.stored()?));
        let (image, outcome) = repair(image, losses)?;
        let head = log.head();
        new.write_repaired(image, head.address)?;
        let file = new.install(store.tuning.index_cache_bytes).and_then(|file| Ok((file.stored()?, file)));
        let (stored, file) = file.map_err(|error| log.fail(error))?;

        let mut state = store.lock();
        (state.records, state.overlay_since) = (Records::new(stored), head.logged_bytes);
        drop(state);
        *replay_from = head.address;
        let _damaged = std::mem::replace(&mut *store.file.write(), Arc::new(file));
        store.is_stuck.store(false, Relaxed);
        store.checkpoint_overdue.store(false, Relaxed);
        Ok(outcome)
    }
}

impl Drop for RepairLock<'_> {
    fn drop(&mut self) {
        self.store.is_repairing.store(false, Relaxed);
        self.store.log.caught_up.notify_waiters();
    }
}
