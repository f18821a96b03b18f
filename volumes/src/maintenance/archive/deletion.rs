//! Deletes unused objects so that no other copy of the volume loses one, and finds objects that are missing.
//!
//! A clone of a disk cannot know that it is one. So a copy first puts a tombstone beside an object, and deletes the
//! object only if that is still there after a grace period. Each copy removes the tombstones of objects that it needs.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use helixfs_store::format::{ArchivedObject, SegmentId, TermState, keys};
use helixfs_store::{Store, Until};
use helixfs_wire::Result;

use super::backend::{ArchivePolicy, Backend};
use crate::limits;
use crate::maintenance::reclaim::compactor;

#[derive(Clone, Copy)]
pub struct Objects<'a> {
    pub store: &'a Store,
    pub backend: &'a Backend,
    pub policy: ArchivePolicy,
    /// How many the last audit has found missing.
    pub missing: &'a AtomicU64,
}

impl Objects<'_> {
    /// A page of the archive's objects, each with its bytes in use.
    pub fn page_from(self, first: SegmentId) -> Result<Vec<(SegmentId, ArchivedObject, u64)>> {
        self.store.read(|index| {
            let page = index.scan(&keys::archived(first), Until::EndOfTable, limits::BACKGROUND_BATCH)?;
            let page = page.into_iter().map(|(key, object)| (SegmentId(key.id as u32), object));
            page.map(|(segment, object)| {
                Ok((segment, object, index.get(&keys::usage(segment))?.unwrap_or(0)))
            })
            .collect()
        })
    }

    /// Deals with an object that nothing uses. One that a copied folder has inherited is not its own to delete.
    pub fn give_up(self, segment: SegmentId, object: ArchivedObject) -> Result<()> {
        let Self { store, backend, policy, .. } = self;
        let state = store.read(|index| index.term_state())?;
        if object.unused_since.is_some() || (segment.0 < state.first_own && !policy.adopts) {
            return Ok(());
        }
        // The object is given up for having no record of use, so first check that damage has hidden none.
        compactor::usage(store)?;
        // The changes that stopped using it must not be lost once it is gone.
        store.log.sync()?;
        backend.require_marker(store)?;
        if policy.grace.is_zero() {
            return backend.delete(store, segment).and_then(|()| self.forget(segment));
        }
        backend.set_tombstone(store, segment, true)?;
        store.log.segments.remove(segment)?;
        let marked = ArchivedObject { unused_since: Some(state.waited_seconds), ..object };
        store.change(|transaction| transaction.put(keys::archived(segment), &marked))
    }

    fn forget(self, segment: SegmentId) -> Result<()> {
        self.store.log.segments.remove(segment)?;
        self.store.change(|transaction| transaction.remove(keys::archived(segment)))
    }

    /// Compares the archive with the records, `waited` after the last time. It returns the objects that are lost.
    pub fn audit(self, waited: Duration) -> Result<BTreeSet<SegmentId>> {
        let Self { store, backend, policy, missing } = self;
        let (mut page, mut lost, mut is_waiting) = (self.page_from(SegmentId(0))?, BTreeSet::new(), false);
        if page.is_empty() {
            missing.store(0, Relaxed);
            return Ok(lost);
        }
        let (listing, state) = (backend.list(store)?, store.read(|index| index.term_state())?);
        let mut due = Vec::new();
        while let Some(&(last, ..)) = page.last() {
            for (segment, object, used) in page {
                match object.unused_since {
                    _ if used > 0 => {
                        lost.extend((!listing.objects.contains(&segment)).then_some(segment));
                        if listing.tombstones.contains(&segment) {
                            backend.set_tombstone(store, segment, false)?;
                        }
                    }
                    Some(since) if state.waited_seconds.saturating_sub(since) >= policy.grace.as_secs() => {
                        due.push(segment)
                    }
                    since => is_waiting |= since.is_some(),
                }
            }
            page = self.page_from(last.next())?;
        }
        missing.store(lost.len() as u64, Relaxed);
        // What a wrong or unmounted archive lacks is not lost.
        if !listing.has_marker {
            backend.require_marker(store)?;
        }
        for segment in due {
            if listing.tombstones.contains(&segment) {
                backend.delete(store, segment)?;
                backend.set_tombstone(store, segment, false)?;
            }
            self.forget(segment)?;
        }
        if is_waiting {
            store.change(|transaction| {
                let state = transaction.term_state()?;
                let waited_seconds = state.waited_seconds.saturating_add(waited.as_secs());
                transaction.put(keys::term_state(), &TermState { waited_seconds, ..state })
            })?;
        }
        for segment in Vec::from_iter(lost.iter().copied().filter(|it| store.log.segments.exists(*it))) {
            self.send_cached(segment)?;
            lost.remove(&segment);
        }
        missing.store(lost.len() as u64, Relaxed);
        Ok(lost)
    }

    fn send_cached(self, segment: SegmentId) -> Result<()> {
        let file = self.store.log.segments.file(segment)?;
        let mut bytes = vec![0; file.length()? as usize];
        file.read(0, &mut bytes)?;
        self.backend.upload(self.store, segment, &bytes)
    }
}
