//! Fetches segments from the archive, and drops the copies when their room is needed.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use foldhash::HashMap;
use helixfs_store::Store;
use helixfs_store::format::SegmentId;
use helixfs_store::log::{RetentionPin, RetentionPins};
use helixfs_store::waiting::off_thread;
use helixfs_wire::{Error, Result};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use super::{Setting, Tier, local_bytes};
use crate::limits;

type Outcome = watch::Receiver<Option<Result<()>>>;

pub struct Recalls {
    /// Under way, or failed a moment ago.
    pending: Mutex<HashMap<SegmentId, Outcome>>,
    /// An archive that hangs must not take the threads that read the disk.
    turns: Semaphore,
    needed: RetentionPins,
    pub wants_survey: AtomicBool,
}

impl Default for Recalls {
    fn default() -> Self {
        let (turns, wants_survey) = (Semaphore::new(limits::RECALLS_AT_ONCE), AtomicBool::new(true));
        Self { pending: Mutex::default(), turns, needed: RetentionPins::default(), wants_survey }
    }
}

/// Once it returns, the segment has a copy that stays for as long as the result does, or is known to be lost.
pub async fn recall<C: AsRef<Tier> + AsRef<Store> + Send + Sync + 'static>(
    volume: &Arc<C>,
    segment: SegmentId,
    timeout: Duration,
) -> Result<Arc<RetentionPin>> {
    let recalls = &AsRef::<Tier>::as_ref(&**volume).recalls;
    let (keep, slow) = (recalls.needed.add(segment..=segment), Error::Archived(segment.0));
    let mut outcome = match recalls.pending.lock() {
        pending if pending.len() >= limits::RECALLS && !pending.contains_key(&segment) => return Err(slow),
        mut pending => pending.entry(segment).or_insert_with(|| start(Arc::clone(volume), segment)).clone(),
    };
    let ended =
        tokio::time::timeout(timeout.max(limits::RECALL_TIMEOUT), outcome.wait_for(Option::is_some)).await;
    ended.ok().and_then(|outcome| outcome.ok()?.clone()).unwrap_or(Err(slow)).map(|()| keep)
}

fn start<C: AsRef<Tier> + AsRef<Store> + Send + Sync + 'static>(
    volume: Arc<C>,
    segment: SegmentId,
) -> Outcome {
    let (report, outcome) = watch::channel(None);
    tokio::spawn(async move {
        let (recalls, shared) = (&AsRef::<Tier>::as_ref(&*volume).recalls, Arc::clone(&volume));
        let turn = recalls.turns.acquire().await;
        let fetched =
            off_thread(move || AsRef::<Tier>::as_ref(&*shared).fetch((*shared).as_ref(), segment)).await;
        drop(turn);
        if fetched.is_err() {
            report.send_replace(Some(fetched.clone()));
            tokio::time::sleep(limits::FAILED_RECALL_KEPT).await;
        }
        recalls.pending.lock().remove(&segment);
        report.send_replace(Some(fetched));
    });
    outcome
}

impl Tier {
    fn fetch(&self, store: &Store, segment: SegmentId) -> Result<()> {
        let lacking =
            || Error::Disk("some data is in an archive, and the server's configuration names none".into());
        let (setting, segments) = (self.setting.get().ok_or_else(lacking)?, &store.log.segments);
        if segments.exists(segment) {
            return Ok(());
        }
        let Some(bytes) = self.download(setting, store, segment)? else { return Ok(()) };
        self.evict(store, setting.limit.saturating_sub(bytes.len() as u64))?;
        match segments.cache(segment, &bytes) {
            Err(Error::NoSpace) => self.evict(store, 0).and_then(|()| segments.cache(segment, &bytes)),
            cached => cached,
        }
    }

    /// There is nothing if the archive has lost it.
    pub(super) fn download(
        &self,
        setting: &Setting,
        store: &Store,
        segment: SegmentId,
    ) -> Result<Option<Vec<u8>>> {
        let fetched = match setting.archive.get(&setting.name_of(segment)) {
            Err(Error::Damaged(_)) => {
                store.log.segments.note_lost(segment);
                Ok(None)
            }
            fetched => fetched.map(Some),
        };
        self.using(store, fetched)
    }

    /// Drops the longest unread copies, until all of the volume's data takes no more than this.
    pub(super) fn evict(&self, store: &Store, most: u64) -> Result<()> {
        let segments = &store.log.segments;
        let (mut cached, mut local) = (segments.cached(), local_bytes(segments));
        // Readers that take turns would otherwise each fetch an object for every request.
        cached.truncate(cached.len().saturating_sub(if most > 0 { limits::LEAST_CACHED } else { 0 }));
        for segment in cached.into_iter().filter(|segment| !self.recalls.needed.includes(*segment)) {
            if local <= most {
                break;
            }
            local = local.saturating_sub(segments.length(segment).unwrap_or(0));
            segments.remove(segment)?;
        }
        Ok(())
    }
}
