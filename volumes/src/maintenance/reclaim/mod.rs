//! Gives space back: orphans, discarded content, ended grants, views, forks and snapshots, and mostly unused segments.

pub mod compactor;
mod evacuation;
mod orphans;
mod pruner;
mod rewind;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use compactor::Compactor;
use helixfs_store::format::{Key, RawKey, keys};
use helixfs_store::space::{Need, Space};
use helixfs_store::{Store, Wakeup};
use helixfs_wire::{Error, GrantId, Result, Throttle, Timestamp, ViewId};
use parking_lot::Mutex;
use pruner::Pruner;
use tokio::sync::{oneshot, watch};

use super::healer::Healer;
use crate::access::{Authority, grants, views};
use crate::fs::content;
use crate::limits;
use crate::open_state::{Instances, OpenState, Opens};

/// Transactions of one kind before the other kinds of work get their turn.
const BATCHES_PER_ROUND: usize = 1024;

#[derive(Default)]
pub struct Reclaimer {
    pub due: Wakeup,
    /// There are no more than there are requests in flight. Dropping a sender is the signal.
    waiters: Mutex<Vec<(Awaited, oneshot::Sender<()>)>>,
    /// The count of abandoned openings before orphans were last destroyed.
    destroyed: watch::Sender<u64>,
    /// Held across a round.
    progress: Mutex<Progress>,
    failures: Throttle,
    has_met_damage: AtomicBool,
    rounds_without_room: AtomicU64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Awaited {
    Round,
    FreeSpace,
    Room(Need),
}

#[derive(Default)]
struct Progress {
    /// Garbage before this number has been dropped, or is damaged.
    next_garbage: u64,
    /// The count of revocations when views were last swept, and where a sweep under way has got to.
    swept_at: Option<u64>,
    sweeping: Option<ViewId>,
    uses_stored: Option<Instant>,
    period_began: Option<Instant>,
    rewound_to: Option<RawKey>,
    /// How far grants have been noted as expired, and the time then.
    expired_to: Option<(Key<()>, Timestamp)>,
    orphans: orphans::Cookies,
    pruner: Pruner,
    compactor: Compactor,
}

impl Reclaimer {
    async fn wait(&self, awaited: Awaited) {
        let (done, finished) = oneshot::channel();
        self.waiters.lock().push((awaited, done));
        self.due.wake();
        let _ = finished.await;
    }

    pub async fn round_ended(&self) {
        self.wait(Awaited::Round).await;
    }

    /// Returns once the disk is no longer full, or nothing more can be freed.
    pub async fn free_space(&self) {
        self.wait(Awaited::FreeSpace).await;
    }

    /// Says whether it is worth looking for room again. It is not if no more can be made.
    pub async fn make_room(&self, space: &Space, need: Need) -> bool {
        let failures = self.rounds_without_room.load(Relaxed);
        self.wait(Awaited::Room(need)).await;
        space.has_room(need) || self.rounds_without_room.load(Relaxed) == failures
    }

    /// Waits until files that were closed without a name are destroyed, and says whether there were any.
    pub async fn destroy_abandoned(&self, opens: &Opens) -> bool {
        let abandoned = opens.abandoned();
        let is_behind = *self.destroyed.borrow() < abandoned;
        if is_behind {
            self.due.wake();
            // The sender is in `self`, so this cannot fail.
            let _ = self.destroyed.subscribe().wait_for(|destroyed| *destroyed >= abandoned).await;
        }
        is_behind
    }

    /// Keeps rounds from running, and has the next one look at everything afresh.
    pub fn interrupt(&self) -> impl Drop {
        let mut progress = self.progress.lock();
        *progress = Progress::default();
        progress
    }

    pub fn tick(&self, store: &Store) {
        let mut progress = self.progress.lock();
        progress.compactor.tick(store);
        if progress.period_began.get_or_insert_with(Instant::now).elapsed() >= limits::HOLD_PERIOD {
            progress.period_began = None;
            store.holds.begin_period();
        }
    }

    /// Whether a round has found records damaged, since this was last asked.
    pub fn has_met_damage(&self) -> bool {
        self.has_met_damage.swap(false, Relaxed)
    }

    /// Does a bounded amount of work, and says whether more is waiting.
    pub fn round(&self, store: &Store, authority: &Authority, open: &OpenState, healer: &Healer) -> bool {
        let mut progress = self.progress.lock();
        let (mut waiters, space) = (std::mem::take(&mut *self.waiters.lock()), &store.log.space);
        let swept = open.clients().sweep(store, open.opens()).map(|()| false);
        if store.check_changeable().is_err() {
            self.destroyed.send_replace(open.opens().abandoned());
            self.rounds_without_room.fetch_add(1, Relaxed);
            space.note_can_free(false);
            space.note_awaits_room(false);
            // Only what the volume reports of its disk depends on this.
            let _ = space.measure();
            return false;
        }
        let outcomes = [
            swept,
            store.measure_space().map(|()| false),
            open.end_lapsed(store).map(|()| false),
            in_batches(store, || store.change(grants::forget_expired)),
            progress.note_expired(store),
            progress.rewind(store, open.instances()),
            in_batches(store, || store.change(|transaction| progress.pruner.prune_forks(transaction))),
            in_batches(store, || store.change(|transaction| progress.pruner.prune_past(transaction))),
            progress.sweep_views(store),
            progress.store_uses(store, authority).map(|()| false),
            self.destroy_orphans(store, open, &mut progress.orphans),
            in_batches(store, || {
                store.change(|transaction| content::drop_garbage(transaction, &mut progress.next_garbage))
            }),
        ];
        let is_freeing = outcomes.into_iter().fold(false, |more, outcome| more | self.note(store, outcome));
        let is_awaited = waiters.iter().any(|(awaited, _)| *awaited != Awaited::Round);
        let is_compacting = self.note(store, progress.compactor.round(store, healer, is_awaited));

        let can_make_room = is_freeing || is_compacting || space.others_can_free();
        waiters.retain(|(awaited, _)| match *awaited {
            Awaited::Round => false,
            Awaited::FreeSpace => is_freeing && space.is_full(),
            Awaited::Room(need) if space.has_room(need) => false,
            Awaited::Room(_) => {
                self.rounds_without_room.fetch_add((!can_make_room).into(), Relaxed);
                can_make_room
            }
        });
        space.note_awaits_room(waiters.iter().any(|(awaited, _)| matches!(awaited, Awaited::Room(_))));
        self.waiters.lock().extend(waiters);
        is_freeing || is_compacting
    }

    /// Reports a failure, and otherwise says whether more is waiting.
    fn note(&self, store: &Store, outcome: Result<bool>) -> bool {
        outcome.unwrap_or_else(|error| {
            self.has_met_damage.fetch_or(matches!(error, Error::Inconsistent(_)), Relaxed);
            if let Some(total) = self.failures.record() {
                tracing::error!(volume = store.log.segments.disk().label(), %error, total, "cannot reclaim space, and will try again");
            }
            false
        })
    }

    fn destroy_orphans(
        &self,
        store: &Store,
        open: &OpenState,
        cookies: &mut orphans::Cookies,
    ) -> Result<bool> {
        let abandoned = open.opens().abandoned();
        let outcome = orphans::destroy_unused(store, open, cookies);
        self.destroyed.send_replace(abandoned);
        outcome
    }
}

impl Progress {
    fn rewind(&mut self, store: &Store, instances: &Instances) -> Result<bool> {
        in_batches(store, || {
            let has_advanced =
                store.change(|transaction| rewind::advance(transaction, &mut self.rewound_to))?;
            if has_advanced && self.rewound_to.is_none() {
                instances.freed.notify_waiters();
            }
            Ok(has_advanced)
        })
    }

    fn note_expired(&mut self, store: &Store) -> Result<bool> {
        in_batches(store, || {
            // After the clock has been set back, new grants may expire before that point.
            let now = Timestamp::now();
            let known = self.expired_to.take().filter(|(_, then)| *then <= now);
            let from = known.map_or(keys::expiry(0, GrantId(0)), |(key, _)| key);
            let next = store.change(|transaction| grants::note_expired(transaction, &from))?;
            let has_more = next.is_some();
            self.expired_to = Some((next.unwrap_or(from), now));
            Ok(has_more)
        })
    }

    fn sweep_views(&mut self, store: &Store) -> Result<bool> {
        let revocations = Some(store.read(|index| index.totals())?.revocations);
        if self.sweeping.is_none() && std::mem::replace(&mut self.swept_at, revocations) != revocations {
            self.sweeping = Some(ViewId(0));
        }
        in_batches(store, || {
            let Some(from) = self.sweeping.take() else { return Ok(false) };
            self.sweeping = store.change(|transaction| views::sweep(transaction, from))?;
            Ok(true)
        })
    }

    fn store_uses(&mut self, store: &Store, authority: &Authority) -> Result<()> {
        if self.uses_stored.get_or_insert_with(Instant::now).elapsed() < limits::LAST_USE_INTERVAL {
            return Ok(());
        }
        self.uses_stored = None;
        authority.uses().store(store)
    }
}

/// Repeats a transaction for as long as it finds work, up to a round's worth.
fn in_batches(store: &Store, mut batch: impl FnMut() -> Result<bool>) -> Result<bool> {
    for _ in 0..BATCHES_PER_ROUND {
        store.catch_up()?;
        if !batch()? {
            return Ok(false);
        }
        // Freeing takes room too, which only the compactor gives back.
        if !store.log.space.has_room(Need::Release) {
            break;
        }
    }
    Ok(true)
}
