//! Gives space back: orphans, discarded content, long-expired grants and mostly unused segments.

use helixfs_protocol::{ObjectId, Result, Throttle};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::cleaner::Cleaner;
use crate::format::keys;
use crate::index::Until;
use crate::objects::Inode;
use crate::opens::Opens;
use crate::store::Store;
use crate::waiting::Bell;
use crate::{content, grants, lapses, limits};

/// Transactions of one kind before the other kinds of work get their turn.
const BATCHES_PER_ROUND: usize = 1024;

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
    /// Garbage before this number has been dropped, or is damaged.
    next_garbage: u64,
    cleaner: Cleaner,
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
            store.measure_free_bytes().map(|()| false),
            forget_ended_grants(store, opens),
            destroy_orphans(store, opens),
            in_batches(store, || {
                store.change(|transaction| content::drop_garbage(transaction, &mut progress.next_garbage))
            }),
            progress.cleaner.round(store, !needy.is_empty()),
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
    lapses::end_lapsed(store, opens)?;
    in_batches(store, || {
        store.change(|transaction| {
            let expired = grants::long_expired(transaction)?;
            Ok(expired.map(|grant| grants::revoke(transaction, grant)).transpose()?.is_some())
        })
    })
}

/// Goes through all of them, as they are bounded by what can be open. A damaged one stops no other.
fn destroy_orphans(store: &Store, opens: &Opens) -> Result<bool> {
    let (mut from, mut outcome) = (ObjectId(0), Ok(false));
    loop {
        let page = store
            .read(|index| index.scan(&keys::orphan(from), Until::EndOfTable, limits::BACKGROUND_BATCH))?;
        let Some((last, ())) = page.last() else { return outcome };
        from = ObjectId(last.id.saturating_add(1));
        for id in page.iter().map(|(key, ())| ObjectId(key.id)).filter(|id| !opens.is_open(*id)) {
            store.catch_up()?;
            let destroyed = store.change(|transaction| {
                // It may have been given a name, or opened again and closed, since it was listed.
                if opens.is_open(id) || transaction.get(&keys::orphan(id))?.is_none() {
                    return Ok(false);
                }
                transaction.remove(keys::orphan(id));
                Inode::load(transaction, id)?.destroy(transaction).map(|()| false)
            });
            outcome = outcome.and(destroyed);
        }
    }
}
