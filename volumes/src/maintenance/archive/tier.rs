//! What the rest of a volume sees of its archive.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use helixfs_store::format::SegmentId;
use helixfs_store::{Index, Store, Wakeup};
use helixfs_wire::{ArchiveState, Error, ObjectId, Result, Timestamp};
use parking_lot::Mutex;

use super::backend::{Archive, ArchivePolicy, Backend};
use super::cache::{SegmentCache, local_bytes};
use super::candidates::ReadTimes;
use super::deletion::Objects;
use super::mover::{Backpressure, Mover, Round, hot_bytes};
use crate::limits;
use crate::maintenance::reclaim::compactor;

#[derive(Default)]
pub struct Tier {
    pub due: Wakeup,
    pub cache: Arc<SegmentCache>,
    configured: OnceLock<Configured>,
    /// Held across a round.
    mover: Mutex<Mover>,
    backpressure: Backpressure,
    missing: AtomicU64,
}

struct Configured {
    backend: Backend,
    policy: ArchivePolicy,
    reads: ReadTimes,
    wants_scan: AtomicBool,
}

impl Tier {
    /// Only the first call counts, and returns true.
    pub fn configure(&self, store: &Store, archive: Arc<dyn Archive>, policy: ArchivePolicy) -> Result<bool> {
        let (backend, reads) = (Backend::new(store, archive)?, ReadTimes::new(limits::READ_TIMES));
        Ok(self.configured.set(Configured { backend, policy, reads, wants_scan: true.into() }).is_ok())
    }

    pub fn note_read(&self, file: ObjectId) {
        self.configured.get().inspect(|it| it.reads.insert(file, Timestamp::now().seconds));
    }

    /// Makes the next round look at every file again.
    pub fn note_pins_changed(&self) {
        self.configured.get().inspect(|it| it.wants_scan.store(true, Relaxed));
        self.due.wake();
    }

    /// Moves up to one object's worth, and says whether more is waiting.
    pub fn round(&self, store: &Store) -> Result<bool> {
        let Self { cache, backpressure, .. } = self;
        let Some(Configured { backend, policy, reads, wants_scan }) =
            self.configured.get().filter(|_| store.check_changeable().is_ok())
        else {
            backpressure.allow(store, None);
            return Ok(false);
        };
        let objects = Objects { store, backend, policy: *policy, missing: &self.missing };
        let round = Round {
            store,
            backend,
            cache,
            backpressure,
            objects,
            limit: policy.local_limit,
            reads,
            wants_scan,
        };
        let outcome = self.mover.lock().round(&round);
        outcome.inspect_err(|_| backpressure.allow(store, None))
    }

    /// Reads every object that is in use, for [`Tier::find_lost`] to report those that are damaged. It blocks.
    pub fn scrub(&self, store: &Store, pace: impl Fn(u64) -> Result<()>) -> Result<()> {
        let Some(Configured { backend, .. }) = self.configured.get() else { return Ok(()) };
        let used = compactor::usage(store).map(|(_, usage)| usage).unwrap_or_default();
        for segment in used.into_keys().filter(|segment| store.log.segments.is_archived(*segment)) {
            // Listing the archive gives the cause of an outage.
            let Ok(bytes) = backend.download(store, segment) else { break };
            pace(bytes.map_or(0, |bytes| bytes.len() as u64))?;
        }
        Ok(())
    }

    /// Asks the archive which objects it lacks. It blocks.
    pub fn find_lost(&self, store: &Store) -> Result<BTreeSet<SegmentId>> {
        let Some(Configured { backend, policy, .. }) = self.configured.get() else {
            return Ok(BTreeSet::new());
        };
        let _no_round = self.mover.lock();
        Objects { store, backend, policy: *policy, missing: &self.missing }.audit(Duration::ZERO)
    }

    pub fn missing_objects(&self) -> u64 {
        self.missing.load(Relaxed)
    }

    pub fn is_over_limit(&self, store: &Store) -> bool {
        self.backpressure.is_on(store)
    }

    /// An archive that has stopped answering holds writes up only once.
    pub async fn await_room(&self, store: &Store) {
        loop {
            let caught_up = self.backpressure.caught_up.notified();
            if !self.is_over_limit(store) {
                return;
            }
            self.due.wake();
            if tokio::time::timeout(limits::ARCHIVE_TIMEOUT, caught_up).await.is_err() {
                self.backpressure.allow(store, None);
            }
        }
    }

    /// Copies an archived segment to the disk. It blocks.
    pub fn fetch(&self, store: &Store, segment: SegmentId) -> Result<()> {
        let lacking =
            || Error::Disk("some data is in an archive, and the server's configuration names none".into());
        let Configured { backend, policy, .. } = self.configured.get().ok_or_else(lacking)?;
        let segments = &store.log.segments;
        if segments.exists(segment) {
            return Ok(());
        }
        let Some(bytes) = backend.download(store, segment)? else {
            self.missing.fetch_max(1, Relaxed);
            return Ok(());
        };
        // Cached objects are the first to go when the disk is short of room.
        let limit = if store.log.space.spare_room() == 0 { 0 } else { policy.local_limit };
        self.cache.evict(store, limit.saturating_sub(bytes.len() as u64))?;
        match segments.cache(segment, &bytes) {
            Err(Error::NoSpace) => self.cache.evict(store, 0).and_then(|()| segments.cache(segment, &bytes)),
            cached => cached,
        }
    }

    pub fn state(&self, store: &Store) -> Result<Option<ArchiveState>> {
        let Some(Configured { backend, policy, .. }) = self.configured.get() else { return Ok(None) };
        Ok(Some(ArchiveState {
            folder: backend.prefix().into(),
            limit_bytes: policy.local_limit,
            local_bytes: local_bytes(&store.log.segments),
            archived_bytes: store.read(archived_bytes)?,
            failure: backend.failure(),
        }))
    }
}

fn archived_bytes(index: &Index<'_>) -> Result<u64> {
    Ok(index.totals()?.used_bytes.saturating_sub(hot_bytes(index)?))
}
