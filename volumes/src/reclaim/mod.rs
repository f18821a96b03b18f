//! Gives space back: orphans, discarded content, ended grants, views, forks and snapshots, and mostly unused segments.

pub mod cleaner;
pub mod pruning;
pub mod rewind;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use cleaner::Cleaner;
use helixfs_store::format::{Located, RawKey, Tree, keys};
use helixfs_store::index::{Index, Until};
use helixfs_store::waiting::Wakeup;
use helixfs_store::{Store, Transaction};
use helixfs_wire::{Error, ObjectId, Result, Throttle, ViewId};
use parking_lot::Mutex;
use pruning::Pruner;
use tokio::sync::{oneshot, watch};

use crate::grants::uses::Uses;
use crate::grants::{self, views};
use crate::healing::Healer;
use crate::objects::{Inode, forks};
use crate::opens::instances::Instances;
use crate::opens::tenants::Tenants;
use crate::opens::{Hold, Opens, lapses, removal};
use crate::transactions::doubts;
use crate::{content, directories, limits};

/// Transactions of one kind before the other kinds of work get their turn.
const BATCHES_PER_ROUND: usize = 1024;

#[derive(Default)]
pub struct Reclaimer {
    pub due: Wakeup,
    /// Requests that found the disk full. There are no more than there are requests in flight.
    needy: Mutex<Vec<oneshot::Sender<()>>>,
    /// [`Opens::abandoned`] as it was before orphans were last destroyed.
    destroyed: watch::Sender<u64>,
    /// Held across a round.
    progress: Mutex<Progress>,
    failures: Throttle,
    has_met_damage: AtomicBool,
}

#[derive(Default)]
struct Progress {
    /// Garbage before this number has been dropped, or is damaged.
    next_garbage: u64,
    /// The count of revocations when views were last swept, and where a sweep under way has got to.
    swept_at: Option<u64>,
    sweeping: Option<ViewId>,
    uses_stored: Option<Instant>,
    rewound_to: Option<RawKey>,
    pruner: Pruner,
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

    /// Has what was closed without a name destroyed now, and says whether there was any such thing.
    pub async fn destroy_abandoned(&self, opens: &Opens) -> bool {
        let abandoned = opens.abandoned();
        let is_behind = *self.destroyed.borrow() < abandoned;
        if is_behind {
            self.due.ring();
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
        self.progress.lock().cleaner.tick(store);
    }

    /// Whether a round has found records damaged, since this was last asked.
    pub fn has_met_damage(&self) -> bool {
        self.has_met_damage.swap(false, Relaxed)
    }

    /// Does a bounded amount of work, and says whether more is waiting.
    pub fn round(
        &self,
        (store, healer): (&Store, &Healer),
        (opens, tenants): (&Opens, &Tenants),
        instances: &Instances,
        uses: &Uses,
    ) -> bool {
        let mut progress = self.progress.lock();
        let needy = std::mem::take(&mut *self.needy.lock());
        let swept = tenants.sweep(store, opens).map(|()| false);
        if store.check_changeable().is_err() {
            self.destroyed.send_replace(opens.abandoned());
            return false;
        }
        let outcomes = [
            swept,
            store.measure_free_bytes().map(|()| false),
            lapses::end_lapsed(store, (opens, tenants), instances).map(|()| false),
            forget_expired_grants(store),
            progress.rewind(store, instances),
            in_batches(store, || store.change(|transaction| progress.pruner.prune_forks(transaction))),
            in_batches(store, || store.change(|transaction| progress.pruner.prune_past(transaction))),
            progress.sweep_views(store),
            progress.store_uses(store, uses).map(|()| false),
            self.destroy_orphans(store, opens, instances),
            in_batches(store, || {
                store.change(|transaction| content::drop_garbage(transaction, &mut progress.next_garbage))
            }),
            progress.cleaner.round(store, healer, !needy.is_empty()),
        ];
        let mut more = false;
        for outcome in outcomes {
            more |= outcome.unwrap_or_else(|error| {
                self.has_met_damage.fetch_or(matches!(error, Error::Inconsistent(_)), Relaxed);
                if let Some(total) = self.failures.record() {
                    tracing::error!(volume = store.log.segments.disk().label(), %error, total, "cannot reclaim space");
                }
                false
            });
        }
        if more && store.log.free_bytes() < store.log.segment_bytes() {
            self.needy.lock().extend(needy);
        }
        more
    }

    fn destroy_orphans(&self, store: &Store, opens: &Opens, instances: &Instances) -> Result<bool> {
        let abandoned = opens.abandoned();
        let outcome = destroy_orphans(store, opens, instances);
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

    fn sweep_views(&mut self, store: &Store) -> Result<bool> {
        let revocations = Some(store.read(|index| index.require(&keys::totals()))?.revocations);
        if self.sweeping.is_none() && std::mem::replace(&mut self.swept_at, revocations) != revocations {
            self.sweeping = Some(ViewId(0));
        }
        in_batches(store, || {
            let Some(from) = self.sweeping.take() else { return Ok(false) };
            self.sweeping = store.change(|transaction| views::sweep(transaction, from))?;
            Ok(true)
        })
    }

    fn store_uses(&mut self, store: &Store, uses: &Uses) -> Result<()> {
        if self.uses_stored.get_or_insert_with(Instant::now).elapsed() < limits::LAST_USE_INTERVAL {
            return Ok(());
        }
        self.uses_stored = None;
        uses.store(store)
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

fn forget_expired_grants(store: &Store) -> Result<bool> {
    in_batches(store, || {
        store.change(|transaction| {
            let expired = grants::long_expired(transaction)?;
            Ok(expired.map(|grant| grants::revoke(transaction, grant)).transpose()?.is_some())
        })
    })
}

/// Goes through all of them, as they are bounded by what can be open. A damaged one stops no other.
fn destroy_orphans(store: &Store, opens: &Opens, instances: &Instances) -> Result<bool> {
    let is_in_use = |object: Located| opens.is_open(object) || instances.owner_of(object.id).is_some();
    let may_be_reclaimed = |tree: &Index<'_>, id| {
        let is_nameless_file = |inode: Inode| inode.file().is_ok() && inode.private.is_none();
        opens.grace.is_on() && Inode::find(tree, id).is_ok_and(|found| found.is_some_and(is_nameless_file))
    };
    let (mut from, mut outcome) = (keys::orphan(Tree::Live.locate(ObjectId(0))), Ok(false));
    loop {
        let page = store.read(|index| index.scan(&from, Until::EndOfTable, limits::BACKGROUND_BATCH))?;
        let Some((last, _)) = page.last() else { return outcome };
        from = last.successor().into();
        for (object, tree) in page.into_iter().map(|(key, tree)| (tree.locate(ObjectId(key.id)), tree)) {
            if is_in_use(object) {
                continue;
            }
            store.catch_up()?;
            let more = store.change(|transaction| {
                // It may have been given a name, or opened again and closed, since it was listed.
                if may_be_reclaimed(&transaction.of(tree), object.id)
                    || is_in_use(object)
                    || transaction.get(&keys::orphan(object))?.is_none()
                {
                    return Ok(false);
                }
                transaction.within(tree, |transaction| wear_down(transaction, opens, object.id))
            });
            // What a transaction in doubt has locked is left for a later round.
            let more = more.or_else(|error| if error.is_passing() { Ok(false) } else { Err(error) });
            outcome = outcome.and_then(|earlier| Ok(earlier | more?));
        }
    }
}

/// Destroys an orphan, or says that it has only started to. A directory that links alone had kept
/// may be full, and loses a batch of entries at a time.
fn wear_down(transaction: &mut Transaction<'_>, opens: &Opens, id: ObjectId) -> Result<bool> {
    let located = transaction.tree.locate(id);
    let found =
        if forks::is_live(transaction, transaction.tree)? { Inode::find(transaction, id)? } else { None };
    let mut orphan = match found {
        Some(orphan) if !orphan.is_alive(transaction)? => orphan,
        // Its fork has ended, or a restore has undone its making or its removal.
        _ => return transaction.remove(keys::orphan(located)).map(|()| false),
    };
    doubts::require_whole(transaction, located)?;
    let batch = if orphan.has_entries() {
        directories::list(transaction, id, 0, limits::BACKGROUND_BATCH)?
    } else {
        Vec::new()
    };
    if batch.is_empty() {
        return orphan.destroy_orphan(transaction).map(|()| false);
    }
    let mut unlinked = Vec::new();
    for (_, listed) in batch {
        let child = directories::find(transaction, id, &listed.name)?;
        let child =
            child.ok_or_else(|| Error::Inconsistent("a directory lists a name that it lacks".into()))?;
        doubts::require_whole(transaction, child.inode.located())?;
        removal::unlink(transaction, opens, &mut orphan, &listed.name, child, |view, id| {
            unlinked.push((view, id))
        })?;
    }
    orphan.save(transaction)?;
    unlinked.into_iter().for_each(|(view, id)| opens.set_hold(view, id, Hold::Unlinked));
    Ok(true)
}
