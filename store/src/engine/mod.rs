//! The log and the index as one transactional store.

pub mod following;
pub mod history;
mod lock_holds;
mod node_ages;
mod occupancy;
mod pacing;
mod repair_lock;
pub mod runs;
pub mod salvage;
mod transaction;

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use helixfs_wire::{Error, Result};
pub use lock_holds::LockHolds;
use occupancy::Occupancy;
use pacing::Pacing;
use parking_lot::{Mutex, RwLock, RwLockWriteGuard};
pub use repair_lock::RepairLock;
use tokio::sync::oneshot;
pub use transaction::{Transaction, changes_in};

use crate::disk::{self, Disk};
use crate::format::{
    Address, Checkpoint, FORMAT_1_RESERVE_FILE, INDEX_FILES, Salt, SegmentId, Timeline, Totals, Tree, keys,
};
use crate::index::{self, Changes, Index, IndexFile, Pages, Records, Until};
use crate::limits::{self, Tuning};
use crate::log::{self, Log, Mark, Segments};
use crate::space::Need;
use crate::waiting::may_block;
use crate::workers::Wakeup;

/// A lock that is held for longer than this is probably held across a read from the disk.
const BRIEF_WAIT: Duration = Duration::from_millis(2);
/// How long background work pauses between two batches for a thread that waits for the lock.
const GIVING_WAY: Duration = Duration::from_micros(50);

pub struct Store {
    pub log: Log,
    /// Signalled when the overlay or the log has grown enough for a checkpoint.
    pub checkpoint_due: Wakeup,
    /// One lock orders all changes. A transaction holds it from its first read to its record in the log, so the log
    /// has changes in the order in which they became visible. Only background threads write to the disk.
    state: RwLock<State>,
    /// The threads that wait for that lock.
    waiting: AtomicUsize,
    /// Where replay would start. Held across a checkpoint, and taken before `state`.
    replay_from: Mutex<Address>,
    checkpoint_overdue: AtomicBool,
    /// Each is dropped once the next checkpoint has been tried. There are no more than requests in flight.
    checkpoint_waiters: Mutex<Vec<oneshot::Sender<()>>>,
    /// Damage has made checkpoints fail, and too many changes have piled up in memory.
    is_stuck: AtomicBool,
    /// Held by a repair, during which no other change is made. Taken first.
    repair: Mutex<()>,
    is_repairing: AtomicBool,
    /// Only a repair replaces the index file.
    file: RwLock<Arc<IndexFile>>,
    tuning: Tuning,
    pacing: Pacing,
    occupancy: Occupancy,
    pub holds: LockHolds,
    /// Where the log ended before this start.
    pub earlier_end: Address,
    /// Why the store takes no changes, though nothing has failed.
    refusal: OnceLock<Error>,
}

struct State {
    records: Records,
    /// The count of logged bytes when the overlay was started.
    overlay_since: u64,
}

impl Store {
    /// Writes the files of an empty store.
    pub fn create(disk: &dyn Disk) -> Result<()> {
        Mark::create(disk, Address::FIRST)?;
        let file = IndexFile::create(disk, INDEX_FILES, None, 0)?;
        let mut first = Changes::default();
        first.insert(keys::totals().raw, Some(index::encode(&Totals::default())?.into()));
        first.insert(keys::timeline().raw, Some(index::encode(&Timeline::default())?.into()));
        file.write_checkpoint(&first, Address::FIRST)
    }

    /// Replays the log since the last checkpoint, which is all that a start ever has to read.
    pub fn open(disk: Arc<dyn Disk>, salt: Salt, tuning: Tuning) -> Result<Self> {
        if !disk::has_any(&*disk, &INDEX_FILES)? {
            return Err(Error::Damaged(format!("the files `{}` are missing", INDEX_FILES.join("` and `"))));
        }
        if disk::has_any(&*disk, &[FORMAT_1_RESERVE_FILE])? {
            disk.remove(FORMAT_1_RESERVE_FILE)?;
        }
        let pages = Pages::open(&*disk, INDEX_FILES)?;
        if pages.head().is_none() {
            return Err(Error::Damaged("the first page of the index is bad in both copies".into()));
        }
        if !pages.restore_length()? {
            return Err(Error::Inconsistent("both copies of the index are cut short".into()));
        }
        let file = IndexFile::open(Arc::new(pages), tuning.index_cache_bytes)?;
        let mut records = Records::new(file.stored()?);
        let Checkpoint { replay_from } = Index::shared(&records)?.require(&keys::checkpoint())?;
        let mark = Mark::open(&*disk)?;
        let segments = Segments::find(disk)?;

        let redo = |payload: &[u8]| transaction::redo(&mut records, payload);
        let end = log::replay(&segments, salt, replay_from, mark.address(), redo)?;
        segments.set_archived(archived(&records)?);
        if end.torn {
            tracing::warn!(at = %end.address, "dropped a torn tail of the log, which had not been synced; no action is needed");
        }

        // Whole records may lie beyond a torn one. Going on in a new segment, behind a checkpoint
        // that points there, means that no later replay can run into them.
        let last = end.address.segment();
        let fresh = segments.list().last().map_or(last, |newest| newest.next().max(last));
        let store = Self {
            log: Log::new(segments, mark, salt, fresh, tuning.segment_bytes),
            checkpoint_due: Wakeup::default(),
            state: RwLock::new(State { records, overlay_since: 0 }),
            waiting: AtomicUsize::new(0),
            replay_from: Mutex::new(replay_from),
            checkpoint_overdue: AtomicBool::new(false),
            checkpoint_waiters: Mutex::default(),
            is_stuck: AtomicBool::new(false),
            repair: Mutex::default(),
            is_repairing: AtomicBool::new(false),
            file: RwLock::new(Arc::new(file)),
            tuning,
            pacing: Pacing::new(tuning.overlay_bytes),
            occupancy: Occupancy::default(),
            holds: LockHolds::default(),
            earlier_end: end.address,
            refusal: OnceLock::new(),
        };
        salvage::discard_new_index(store.log.segments.disk());
        store.checkpoint()?;
        if store.log.segments.exists(last) {
            store.log.segments.cut(last, end.address.offset())?;
        }
        store.measure_space()?;
        Ok(store)
    }

    pub fn read<T>(&self, look: impl FnOnce(&Index<'_>) -> Result<T>) -> Result<T> {
        let state = self.state.try_read();
        let state = state.unwrap_or_else(|| self.wait(|it| it.try_read_for(BRIEF_WAIT), RwLock::read));
        self.holds.time(|| look(&Index::shared(&state.records)?))
    }

    /// Runs one transaction. It is visible on return, and stable after [`Log::synced`].
    pub fn change<T>(&self, work: impl FnOnce(&mut Transaction<'_>) -> Result<T>) -> Result<T> {
        self.change_and_measure(work).map(|(outcome, _)| outcome)
    }

    /// As [`Store::change`], and also says how much the transaction has logged.
    pub fn change_and_measure<T>(
        &self,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<(T, u64)> {
        let state = loop {
            let state = self.lock();
            if !self.is_repairing.load(Relaxed) {
                break state;
            }
            drop(state);
            may_block(|| drop(self.repair.lock()));
        };
        if self.is_stuck.load(Relaxed) {
            return Err(Error::Inconsistent(
                "the index cannot be written; run `helixfs check` with --repair".into(),
            ));
        }
        self.transact(state, work)
    }

    fn transact<T>(
        &self,
        mut state: RwLockWriteGuard<'_, State>,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<(T, u64)> {
        self.check_changeable()?;
        let start = self.log.head();
        let (outcome, used) = self.holds.time(|| {
            let mut transaction = Transaction::begin(&mut state.records, &self.log)?;
            let (outcome, used) = (work(&mut transaction)?, transaction.totals.used_bytes);
            transaction.commit().map(|()| (outcome, used))
        })?;
        self.occupancy.report(&self.log.space, &state.records, used);

        let end = self.log.head();
        let (overlay, allowed) = (state.records.overlay().bytes(), self.pacing.overlay_bytes());
        let log_due = (end.logged_bytes - state.overlay_since) / limits::CHECKPOINT_LOG_BYTES;
        if overlay >= allowed || log_due > 0 {
            self.checkpoint_overdue.store(overlay >= allowed + allowed / 4 || log_due > 1, Relaxed);
            self.checkpoint_due.wake();
        }
        Ok((outcome, end.logged_bytes - start.logged_bytes))
    }

    pub fn check_changeable(&self) -> Result<()> {
        self.refusal.get().cloned().map_or_else(|| self.log.check_health(), Err)
    }

    /// No transaction is under way on return, and none will be. Only the first cause counts.
    pub fn refuse_changes(&self, cause: Error) {
        let _no_change_is_under_way = self.lock();
        self.refusal.get_or_init(|| cause);
    }

    fn lock(&self) -> RwLockWriteGuard<'_, State> {
        self.state.try_write().unwrap_or_else(|| self.wait(|it| it.try_write_for(BRIEF_WAIT), RwLock::write))
    }

    fn wait<'a, G>(
        &'a self,
        briefly: impl FnOnce(&'a RwLock<State>) -> Option<G>,
        for_good: impl FnOnce(&'a RwLock<State>) -> G,
    ) -> G {
        self.waiting.fetch_add(1, Relaxed);
        let guard = briefly(&self.state).unwrap_or_else(|| may_block(|| for_good(&self.state)));
        self.waiting.fetch_sub(1, Relaxed);
        guard
    }

    fn is_behind(&self) -> bool {
        let must_wait = self.checkpoint_overdue.load(Relaxed) || self.is_repairing.load(Relaxed);
        (must_wait || self.log.is_backed_up()) && self.log.check_health().is_ok() && !self.log.is_starved()
    }

    /// Waits until the log and the checkpoints have caught up enough to take another change. It fails if a mirror holds
    /// the log back, and [`Log::stop_waiting`] ends the wait.
    pub async fn ready(&self) -> Result<()> {
        if !self.is_behind() {
            return Ok(());
        }
        tokio::select! {
            biased;
            () = self.log.wait_while(|| self.is_behind()) => Ok(()),
            cause = self.log.next_stop() => Err(cause),
        }
    }

    /// [`Store::ready`] for a thread that can do the catching up itself. It fails if not even the reserve has room.
    pub fn catch_up(&self) -> Result<()> {
        // The lock is not fair to a thread that is still spinning, and that may share this one's processor.
        if self.waiting.load(Relaxed) > 0 {
            std::thread::sleep(GIVING_WAY);
        }
        if self.checkpoint_overdue.load(Relaxed) || self.log.space.wants_checkpoint() {
            self.checkpoint()?;
        } else if self.log.is_backed_up() {
            self.log.sync()?;
        }
        if self.log.space.has_last_room(Need::Release) { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// Goes on in a new segment, so that the present one can be compacted.
    pub fn end_segment(&self) -> Result<()> {
        // The commit takes mirrors along to the new segment.
        self.change(|transaction| {
            self.log.end_segment();
            transaction.put(keys::totals(), &transaction.totals.clone())
        })?;
        self.checkpoint()
    }

    /// Returns once a checkpoint has tried to take in all changes so far.
    pub async fn checkpointed(&self) {
        let (done, tried) = oneshot::channel();
        self.checkpoint_waiters.lock().push(done);
        self.checkpoint_due.wake();
        if self.log.check_health().is_ok() {
            let _ = tried.await;
        }
    }

    /// Whether a checkpoint that is due only by the clock can wait for its next turn.
    pub fn can_put_off_checkpoint(&self) -> bool {
        self.pacing.lets_turn_pass(self.log.head().logged_bytes)
            && !self.checkpoint_overdue.load(Relaxed)
            && self.checkpoint_waiters.lock().is_empty()
    }

    /// Moves the overlay into the index file, while requests go on.
    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_and(|_| ())
    }

    /// `look` runs under the lock at a moment when the overlay is empty, unless the checkpoint has nothing to do.
    fn checkpoint_and(&self, look: impl FnOnce(&Records)) -> Result<()> {
        let mut replay_from = self.replay_from.lock();
        let _waiters = std::mem::take(&mut *self.checkpoint_waiters.lock());
        let mut state = self.lock();
        self.log.check_health()?;
        let head = self.log.head();
        if head.address == *replay_from {
            return Ok(());
        }
        let changes = state.records.begin_checkpoint();
        state.overlay_since = head.logged_bytes;
        self.checkpoint_overdue.store(false, Relaxed);
        look(&state.records);
        drop(state);

        // The file must never point at data that a power cut could still take.
        self.log.sync()?;
        let file = self.file();
        let stored = file.write_checkpoint(&changes, head.address).and_then(|()| file.stored());
        let stored = stored.map_err(|error| match error {
            // The log has these changes, and the next checkpoint tries again.
            Error::NoSpace => error,
            Error::Inconsistent(_) => {
                file.pages().note_loss();
                self.is_stuck.store(changes.bytes() > 2 * self.pacing.overlay_bytes(), Relaxed);
                error
            }
            fault => self.log.fail(fault),
        })?;
        let earlier = self.lock().records.end_checkpoint(stored);
        drop(earlier);
        *replay_from = head.address;
        self.occupancy.note_checkpoint(&changes);
        self.pacing.note_checkpoint(file.take_written_bytes());
        // The next round of reclaiming reports a failure.
        let _ = self.measure_space();
        Ok(())
    }

    /// Brings the account of space up to date with this volume, and with the disk.
    pub fn measure_space(&self) -> Result<()> {
        self.occupancy.note_index(self.file().pages().stored_bytes()?);
        let state = self.state.read();
        // Damage to these records is reported where they are needed.
        if let Ok(totals) = Index::shared(&state.records).and_then(|index| index.totals()) {
            self.occupancy.note_archived(archived_bytes(&state.records).unwrap_or(0));
            self.occupancy.report(&self.log.space, &state.records, totals.used_bytes);
        }
        drop(state);
        self.log.space.measure()
    }

    /// The space that both copies of the index take.
    pub fn index_bytes(&self) -> u64 {
        self.occupancy.index_bytes()
    }

    /// Gives back the space of the index's free pages, if checkpoints may have freed `least` bytes since the last time.
    pub fn trim_index(&self, least: u64) -> Result<()> {
        let _no_checkpoint = self.replay_from.lock();
        if self.occupancy.untrimmed_bytes() >= least && self.file().trim()? {
            self.occupancy.note_trim();
            self.measure_space()?;
        }
        Ok(())
    }

    pub fn file(&self) -> Arc<IndexFile> {
        Arc::clone(&self.file.read())
    }

    /// Runs `look` while no checkpoint changes the index file.
    pub fn with_frozen_pages<T>(&self, look: impl FnOnce(&Pages) -> T) -> T {
        let _no_checkpoint = self.replay_from.lock();
        look(self.file().pages())
    }

    /// Fails if the disk has lost some of the log that a start would replay.
    pub fn verify_log(&self) -> Result<()> {
        // The lock keeps those segments from being deleted meanwhile.
        self.log.verify(*self.replay_from.lock())
    }

    /// A copy of the records as they are now. Drop it soon, as it keeps the index file from reusing its pages.
    pub fn image(&self) -> Records {
        self.image_with(|_| ()).0
    }

    /// Likewise, with what `look` finds at that moment.
    pub fn image_with<T>(&self, look: impl Fn(&Records) -> T) -> (Records, T) {
        let (take, mut taken) = (|records: &Records| (records.image(None), look(records)), None);
        let (_, unstored) = self.state.read().records.unstored();
        if self.pacing.is_large(unstored as usize) && !self.is_repairing.load(Relaxed) {
            // The image shares the batch that the checkpoint writes. If that fails, the next one tries again.
            let _ = self.checkpoint_and(|records| taken = Some(take(records)));
        }
        taken.unwrap_or_else(|| take(&self.state.read().records))
    }

    /// Looks at the stored records, whatever state they are in.
    pub fn read_records<T>(&self, look: impl FnOnce(&Records) -> T) -> T {
        look(&self.state.read().records)
    }

    /// No segment before this address's is needed for recovery.
    pub fn replay_from(&self) -> Address {
        *self.replay_from.lock()
    }
}

/// The segments that are in the archive. A mirror has none, as it keeps all cold segments on its own disk.
pub fn archived(records: &Records) -> Result<Range<SegmentId>> {
    let index = Index::with_timeline(records, Timeline::default(), Tree::Live);
    let state = index.term_state()?;
    Ok(index.get(&keys::copied())?.map_or(state.first_archived, |_| state.next_cold)..state.next_cold)
}

/// The bytes in use in those segments.
pub fn archived_bytes(records: &Records) -> Result<u64> {
    let segments = archived(records)?;
    let Some(last) = segments.end.0.checked_sub(1).filter(|_| !segments.is_empty()) else { return Ok(0) };
    let index = Index::with_timeline(records, Timeline::default(), Tree::Live);
    let usage = index.scan(&keys::usage(segments.start), Until::Id(last.into()), usize::MAX)?;
    Ok(usage.into_iter().map(|(_, used)| used).fold(0, u64::saturating_add))
}
