//! Local copies of archived segments: fetches them for requests, and drops them when their room is needed.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use helixfs_store::format::SegmentId;
use helixfs_store::log::{RetentionPin, RetentionPins, Segments};
use helixfs_store::{Store, off_thread};
use helixfs_wire::{Error, Result};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use crate::limits;

type Outcome = watch::Receiver<Option<Result<()>>>;

pub struct SegmentCache {
    /// The fetches that are under way, or failed a moment ago.
    pending: Mutex<HashMap<SegmentId, Outcome>>,
    /// An archive that hangs must not take the threads that read the disk.
    turns: Semaphore,
    needed: RetentionPins,
}

impl Default for SegmentCache {
    fn default() -> Self {
        let turns = Semaphore::new(limits::RECALLS_AT_ONCE);
        Self { pending: Mutex::default(), turns, needed: RetentionPins::default() }
    }
}

impl SegmentCache {
    /// Runs `fetch` unless another request is running it for the same segment. On return, the segment is known to be
    /// lost, or has a copy that stays for as long as the pin does.
    pub async fn recall(
        self: &Arc<Self>,
        segment: SegmentId,
        timeout: Duration,
        fetch: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<Arc<RetentionPin>> {
        let (pin, slow) = (self.needed.add(segment..=segment), Error::Archived(segment.0));
        let start = || {
            let (cache, (report, outcome)) = (Arc::clone(self), watch::channel(None));
            tokio::spawn(async move {
                let turn = cache.turns.acquire().await;
                let fetched = off_thread(fetch).await;
                drop(turn);
                if fetched.is_err() {
                    report.send_replace(Some(fetched.clone()));
                    tokio::time::sleep(limits::FAILED_RECALL_KEPT).await;
                }
                cache.pending.lock().remove(&segment);
                report.send_replace(Some(fetched));
            });
            outcome
        };
        let mut outcome = match self.pending.lock() {
            pending if pending.len() >= limits::RECALLS && !pending.contains_key(&segment) => {
                return Err(slow);
            }
            mut pending => pending.entry(segment).or_insert_with(start).clone(),
        };
        let ended =
            tokio::time::timeout(timeout.max(limits::RECALL_TIMEOUT), outcome.wait_for(Option::is_some))
                .await;
        ended.ok().and_then(|outcome| outcome.ok()?.clone()).unwrap_or(Err(slow)).map(|()| pin)
    }

    /// Drops the copies that have been unread for longest, until the volume's data takes at most `most` bytes.
    pub fn evict(&self, store: &Store, most: u64) -> Result<()> {
        let segments = &store.log.segments;
        let (mut cached, mut local) = (segments.cached(), local_bytes(segments));
        // Readers that take turns would otherwise each fetch an object for every request.
        cached.truncate(cached.len().saturating_sub(if most > 0 { limits::LEAST_CACHED } else { 0 }));
        for segment in cached.into_iter().filter(|segment| !self.needed.includes(*segment)) {
            if local <= most {
                break;
            }
            local = local.saturating_sub(segments.stored_bytes(segment));
            segments.remove(segment)?;
        }
        Ok(())
    }
}

pub fn local_bytes(segments: &Segments) -> u64 {
    // A segment whose length cannot be read has just been deleted.
    segments.list().into_iter().map(|segment| segments.stored_bytes(segment)).sum()
}
