//! Gives space back: orphans, discarded content, long-expired grants and mostly unused segments.

use std::collections::{BTreeSet, HashMap};

use helixfs_protocol::{Error, ObjectId, Result, Throttle};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::format::{Address, RecordKind, SegmentId, keys, segment_file};
use crate::grants::{self, Lineage};
use crate::index::Until;
use crate::objects::Inode;
use crate::opens::Opens;
use crate::store::Store;
use crate::waiting::Bell;
use crate::{content, limits};

/// Cleaning starts when unused space passes one part in this many of what is in use.
const TOLERATED_WASTE: u64 = 3;
/// A segment is worth cleaning only if at least one part in this many of it is unused.
const WORTHWHILE_WASTE: u64 = 8;
/// Transactions of one kind, and segments cleaned, before the other kinds of work get their turn.
const BATCHES_PER_ROUND: usize = 1024;
const SEGMENTS_PER_ROUND: usize = 4;
/// Data moved by one transaction.
const BYTES_PER_BATCH: usize = 256 << 10;

#[derive(Default)]
pub struct Reclaimer {
    pub due: Bell,
    /// Requests that found the disk full. There are no more than there are requests in flight.
    needy: Mutex<Vec<oneshot::Sender<()>>>,
    /// Held across a round.
    progress: Mutex<Progress>,
    failures: Throttle,
}

#[derive(Default)]
struct Progress {
    /// The head of the log and the checkpoint when a survey last found nothing to do.
    settled_at: Option<(Address, Address)>,
    /// Segments that cleaning could not empty. They are left as they are.
    damaged: BTreeSet<SegmentId>,
}

struct Segment {
    id: SegmentId,
    length: u64,
    used: u64,
}

impl Segment {
    fn waste(&self) -> u64 {
        self.length.saturating_sub(self.used)
    }
}

impl Reclaimer {
    /// Returns once there is room again, or there is nothing more to reclaim.
    pub async fn make_room(&self) {
        let (done, finished) = oneshot::channel();
        self.needy.lock().push(done);
        self.due.ring();
        // Dropping the sender is the signal.
        let _ = finished.await;
    }

    /// Does a bounded amount of work, and says whether more is waiting.
    pub fn round(&self, store: &Store, opens: &Opens) -> bool {
        let mut progress = self.progress.lock();
        let needy = std::mem::take(&mut *self.needy.lock());
        if store.log.check_health().is_err() {
            return false;
        }
        let outcomes = [
            store.log.measure_free_bytes().map(|()| false),
            forget_ended_grants(store, opens),
            destroy_orphans(store, opens),
            drop_garbage(store),
            free_segments(store, &mut progress, !needy.is_empty()),
        ];
        let mut more = false;
        for outcome in outcomes {
            more |= outcome.unwrap_or_else(|error| {
                if let Some(total) = self.failures.record() {
                    tracing::error!(%error, total, "cannot reclaim space");
                }
                false
            });
        }
        if more && store.log.free_bytes() < store.log.segment_bytes() {
            self.needy.lock().extend(needy);
        }
        more
    }
}

/// Closes what was opened through grants that have been revoked or have expired.
pub fn close_ended_views(store: &Store, opens: &Opens) -> Result<()> {
    opens.close_views(|view| store.read(|index| Ok(Lineage::of_live_view(index, view)?.is_none())))
}

/// Repeats a transaction for as long as it finds work, up to a round's worth.
fn in_batches(store: &Store, mut batch: impl FnMut() -> Result<bool>) -> Result<bool> {
    for _ in 0..BATCHES_PER_ROUND {
        store.catch_up()?;
        if !batch()? {
            return Ok(false);
        }
    }
    Ok(true)
}

fn forget_ended_grants(store: &Store, opens: &Opens) -> Result<bool> {
    close_ended_views(store, opens)?;
    in_batches(store, || {
        store.change(|transaction| {
            let expired = grants::long_expired(transaction)?;
            Ok(expired.map(|grant| grants::revoke(transaction, grant)).transpose()?.is_some())
        })
    })
}

fn destroy_orphans(store: &Store, opens: &Opens) -> Result<bool> {
    let mut from = ObjectId(0);
    // Not cut off by the round: orphans are bounded by opens, and those still open would come first again.
    while in_batches(store, || {
        store.change(|transaction| {
            let orphans =
                transaction.scan(&keys::orphan(from), Until::EndOfTable, limits::BACKGROUND_BATCH)?;
            for id in orphans.iter().map(|(key, ())| ObjectId(key.id)) {
                from = ObjectId(id.0.saturating_add(1));
                if !opens.is_open(id) {
                    transaction.remove(keys::orphan(id));
                    Inode::load(transaction, id)?.destroy(transaction)?;
                }
            }
            Ok(!orphans.is_empty())
        })
    })? {}
    Ok(false)
}

fn drop_garbage(store: &Store) -> Result<bool> {
    in_batches(store, || store.change(content::drop_garbage))
}

/// Deletes unused segments, and empties the least used ones if there is enough waste.
fn free_segments(store: &Store, progress: &mut Progress, urgent: bool) -> Result<bool> {
    if urgent {
        store.checkpoint()?;
    }
    let state = (store.log.head().address, store.replay_from());
    if !urgent && progress.settled_at == Some(state) {
        return Ok(false);
    }
    let (unused, mut partly_used): (Vec<_>, Vec<_>) =
        survey(store)?.into_iter().partition(|segment| segment.used == 0);
    delete(store, unused.iter().map(|segment| segment.id))?;

    let waste: u64 = partly_used.iter().map(Segment::waste).sum();
    let used = store.read(|index| index.require(&keys::totals()))?.used_bytes;
    let short_of_room = store.log.free_bytes() < store.log.segment_bytes();
    let tolerated = if short_of_room { 0 } else { (used / TOLERATED_WASTE).max(store.log.segment_bytes()) };
    partly_used.retain(|segment| {
        waste > tolerated
            && segment.waste() > segment.length / WORTHWHILE_WASTE
            && !progress.damaged.contains(&segment.id)
    });
    partly_used.sort_by_key(|segment| segment.used * 1024 / segment.length);
    for segment in partly_used.iter().take(SEGMENTS_PER_ROUND) {
        match clean(store, segment.id) {
            Ok(()) => delete(store, [segment.id].into_iter())?,
            Err(error) => {
                progress.damaged.insert(segment.id);
                return Err(error);
            }
        }
    }
    progress.settled_at = partly_used.is_empty().then_some(state);
    Ok(!partly_used.is_empty())
}

/// The segments that recovery no longer needs. Nothing is appended to them, so their use only falls.
fn survey(store: &Store) -> Result<Vec<Segment>> {
    let replayed = store.replay_from().segment();
    let mut usage = HashMap::new();
    let mut from = SegmentId(0);
    loop {
        let page = store.read(|index| index.scan(&keys::usage(from), Until::EndOfTable, 1024))?;
        let Some((last, _)) = page.last() else { break };
        from = SegmentId(last.id as u32).next();
        usage.extend(page.iter().map(|(key, used)| (SegmentId(key.id as u32), *used)));
    }
    let segments = store.log.segments.list().into_iter().filter(|id| *id < replayed);
    segments
        .map(|id| {
            Ok(Segment { id, length: store.log.segments.length(id)?, used: usage.remove(&id).unwrap_or(0) })
        })
        .collect()
}

fn delete(store: &Store, segments: impl ExactSizeIterator<Item = SegmentId>) -> Result<()> {
    if segments.len() > 0 {
        // The changes that stopped using them must not be lost once they are gone.
        store.log.sync()?;
        segments.into_iter().try_for_each(|segment| store.log.segments.remove(segment))?;
        store.log.measure_free_bytes()?;
    }
    Ok(())
}

/// Moves all that is in use out of a segment.
fn clean(store: &Store, segment: SegmentId) -> Result<()> {
    let mut scanner = store.log.scan(segment)?;
    loop {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while batch.len() < limits::BACKGROUND_BATCH && bytes < BYTES_PER_BATCH {
            let Some(record) = scanner.next_record()? else { break };
            if record.header.kind == RecordKind::Data {
                bytes += record.header.length as usize;
                batch.push((scanner.payload(&record)?, record));
            }
        }
        store.catch_up()?;
        let remaining = store.change(|transaction| {
            batch.iter().try_for_each(|(payload, record)| content::relocate(transaction, record, payload))?;
            transaction.get(&keys::usage(segment))
        })?;
        match remaining {
            None => return Ok(()),
            Some(_) if batch.is_empty() => {
                return Err(Error::Damaged(format!(
                    "{} has a record that cannot be read",
                    segment_file(segment)
                )));
            }
            Some(_) => {}
        }
    }
}
