//! The log and the index as one transactional store.

mod ages;
pub mod following;
pub mod history;
mod hold;
pub mod runs;
pub mod salvage;
mod transaction;

use std::ops::Range;
use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use helixfs_wire::{Error, Result};
pub use hold::Hold;
use parking_lot::{Mutex, RwLock, RwLockWriteGuard};
use tokio::sync::oneshot;
pub use transaction::{Transaction, changes_in};

use crate::disk::Disk;
use crate::format::pages::PAGE;
use crate::format::tables::TWINNED_TABLES;
use crate::format::{
    Address, Checkpoint, INDEX_FILES, RawKey, Salt, SegmentId, Timeline, Totals, Tree, keys,
};
use crate::index::{self, Changes, Index, IndexFile, Pages, Records};
use crate::limits::{self, Tuning};
use crate::log::{self, Log, Mark, Segments};
use crate::waiting::{Wakeup, may_block};

/// A lock that is held for longer than this is probably held across a read from the disk.
const BRIEF_WAIT: Duration = Duration::from_millis(2);

pub struct Store {
    pub log: Log,
    /// Rung when the overlay or the log has grown enough for a checkpoint.
    pub checkpoint_due: Wakeup,
    /// Held by a transaction from its first read to its record in the log, so that the order of
    /// the log is the order in which changes became visible.
    state: RwLock<State>,
    /// Where replay would start. Held across a checkpoint, and taken before `state`.
    replay_from: Mutex<Address>,
    checkpoint_overdue: AtomicBool,
    /// Each is dropped once the next checkpoint has been tried. There are no more than requests in flight.
    checkpoint_waiters: Mutex<Vec<oneshot::Sender<()>>>,
    /// Damage to the index file has kept too much out of it.
    is_stuck: AtomicBool,
    /// Held by a repair, during which no other change is made. Taken first.
    holder: Mutex<()>,
    is_held: AtomicBool,
    /// Only a repair replaces it.
    file: RwLock<Arc<IndexFile>>,
    tuning: Tuning,
    /// Where the log ended before this start.
    pub earlier_end: Address,
    /// Why it takes no changes, though nothing has failed.
    refusal: OnceLock<Error>,
}

struct State {
    records: Records,
    /// The log's volume when the overlay was started.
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
        write_checkpoint(&file, &first, Address::FIRST)
    }

    /// Replays the log since the last checkpoint, which is all that a start ever has to read.
    pub fn open(disk: Arc<dyn Disk>, salt: Salt, tuning: Tuning) -> Result<Self> {
        let names = disk.names()?;
        if !INDEX_FILES.iter().any(|file| names.iter().any(|name| name == file)) {
            return Err(Error::Damaged(format!("the files `{}` are missing", INDEX_FILES.join("` and `"))));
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
            tracing::warn!(at = %end.address, "dropped a torn tail of the log, which had not been synced");
        }

        // Whole records may lie beyond a torn one. Going on in a new segment, behind a checkpoint
        // that points there, means that no later replay can run into them.
        let last = end.address.segment();
        let fresh = segments.list().last().map_or(last, |newest| newest.next().max(last));
        let store = Self {
            log: Log::new(segments, mark, salt, fresh, tuning.segment_bytes),
            checkpoint_due: Wakeup::default(),
            state: RwLock::new(State { records, overlay_since: 0 }),
            replay_from: Mutex::new(replay_from),
            checkpoint_overdue: AtomicBool::new(false),
            checkpoint_waiters: Mutex::default(),
            is_stuck: AtomicBool::new(false),
            holder: Mutex::default(),
            is_held: AtomicBool::new(false),
            file: RwLock::new(Arc::new(file)),
            tuning,
            earlier_end: end.address,
            refusal: OnceLock::new(),
        };
        salvage::discard_new_index(store.log.segments.disk());
        store.checkpoint()?;
        if store.log.segments.exists(last) {
            store.log.segments.cut(last, end.address.offset())?;
        }
        store.measure_free_bytes()?;
        Ok(store)
    }

    pub fn read<T>(&self, look: impl FnOnce(&Index<'_>) -> Result<T>) -> Result<T> {
        let state = self.state.try_read().or_else(|| self.state.try_read_for(BRIEF_WAIT));
        look(&Index::shared(&state.unwrap_or_else(|| may_block(|| self.state.read())).records)?)
    }

    /// Runs one transaction. It is visible on return, and stable after [`Log::synced`].
    pub fn change<T>(&self, work: impl FnOnce(&mut Transaction<'_>) -> Result<T>) -> Result<T> {
        self.change_and_measure(work).map(|(outcome, _)| outcome)
    }

    /// As [`Store::change`], and also says how much room the transaction took in the log.
    pub fn change_and_measure<T>(
        &self,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<(T, u64)> {
        let state = loop {
            let state = self.lock();
            if !self.is_held.load(Relaxed) {
                break state;
            }
            drop(state);
            may_block(|| drop(self.holder.lock()));
        };
        if self.is_stuck.load(Relaxed) {
            return Err(Error::Inconsistent("the index cannot be written".into()));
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
        let mut transaction = Transaction::begin(&mut state.records, &self.log)?;
        let outcome = work(&mut transaction)?;
        transaction.commit()?;

        let end = self.log.head();
        let (overlay, allowed) = (state.records.overlay_bytes(), self.tuning.overlay_bytes);
        let log_due = (end.volume - state.overlay_since) / limits::CHECKPOINT_LOG_BYTES;
        if overlay >= allowed || log_due > 0 {
            self.checkpoint_overdue.store(overlay >= allowed + allowed / 4 || log_due > 1, Relaxed);
            self.checkpoint_due.ring();
        }
        Ok((outcome, end.room_since(start, self.log.segment_bytes())))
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
        let state = self.state.try_write().or_else(|| self.state.try_write_for(BRIEF_WAIT));
        state.unwrap_or_else(|| may_block(|| self.state.write()))
    }

    fn is_behind(&self) -> bool {
        let must_wait = self.checkpoint_overdue.load(Relaxed) || self.is_held.load(Relaxed);
        (must_wait || self.log.is_backed_up()) && self.log.check_health().is_ok()
    }

    /// Waits until the log and the checkpoints have caught up enough to take another change.
    pub async fn ready(&self) {
        while self.is_behind() {
            let mut relief = pin!(self.log.relief.notified());
            relief.as_mut().enable();
            if self.is_behind() {
                relief.await;
            }
        }
    }

    /// [`Store::ready`] for a thread that can do the catching up itself.
    pub fn catch_up(&self) -> Result<()> {
        if self.checkpoint_overdue.load(Relaxed) {
            self.checkpoint()
        } else if self.log.is_backed_up() {
            self.log.sync()
        } else {
            Ok(())
        }
    }

    /// Returns once a checkpoint has tried to take in all changes so far.
    pub async fn checkpointed(&self) {
        let (done, tried) = oneshot::channel();
        self.checkpoint_waiters.lock().push(done);
        self.checkpoint_due.ring();
        if self.log.check_health().is_ok() {
            let _ = tried.await;
        }
    }

    /// Moves the overlay into the index file, while requests go on.
    pub fn checkpoint(&self) -> Result<()> {
        let mut replay_from = self.replay_from.lock();
        let _waiters = std::mem::take(&mut *self.checkpoint_waiters.lock());
        let mut state = self.lock();
        self.log.check_health()?;
        let head = self.log.head();
        if head.address == *replay_from {
            return Ok(());
        }
        let changes = state.records.begin_checkpoint();
        state.overlay_since = head.volume;
        self.checkpoint_overdue.store(false, Relaxed);
        drop(state);

        // The file must never point at data that a power cut could still take.
        self.log.sync()?;
        let file = self.file();
        let stored = write_checkpoint(&file, &changes, head.address).and_then(|()| file.stored());
        let stored = stored.map_err(|error| match error {
            // The log has these changes, and the next checkpoint tries again.
            Error::NoSpace => error,
            Error::Inconsistent(_) => {
                file.pages().note_loss();
                self.is_stuck.store(changes.bytes() > 2 * self.tuning.overlay_bytes, Relaxed);
                error
            }
            fault => self.log.fail(fault),
        })?;
        let earlier = self.lock().records.end_checkpoint(stored);
        drop(earlier);
        *replay_from = head.address;
        Ok(())
    }

    /// Brings [`Log::free_bytes`] up to date, less what the next checkpoint may need.
    pub fn measure_free_bytes(&self) -> Result<()> {
        let index_bytes = self.file().pages().count()? * PAGE as u64;
        self.log.measure_free_bytes(INDEX_FILES.len() as u64 * index_bytes.min(limits::CHECKPOINT_ROOM))
    }

    pub fn file(&self) -> Arc<IndexFile> {
        Arc::clone(&self.file.read())
    }

    /// Runs `look` while no checkpoint changes the index file.
    pub fn with_still_pages<T>(&self, look: impl FnOnce(&Pages) -> T) -> T {
        let _turn = self.replay_from.lock();
        look(self.file().pages())
    }

    /// Fails if the disk has lost some of the log that a start would replay.
    pub fn verify_log(&self) -> Result<()> {
        // The lock keeps those segments from being deleted meanwhile.
        self.log.verify(*self.replay_from.lock())
    }

    /// The records as they are now. It keeps the index file from using its pages again, so it must not last.
    pub fn image(&self) -> Records {
        self.state.read().records.image(None)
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

/// A copy has no archive. It keeps all cold segments on its own disk.
pub fn archived(records: &Records) -> Result<Range<SegmentId>> {
    let index = Index::with_timeline(records, Timeline::default(), Tree::Live);
    let term_state = index.get_or_default(&keys::term_state())?;
    Ok(index.get(&keys::copied())?.map_or(term_state.first_archived, |_| term_state.next_cold)
        ..term_state.next_cold)
}

fn write_checkpoint(file: &IndexFile, changes: &Changes, replay_from: Address) -> Result<()> {
    let (key, checkpoint) = (keys::checkpoint().raw, index::encode(&Checkpoint { replay_from })?);
    let twins = TWINNED_TABLES.map(|table| {
        let changed = changes.get(&RawKey::first_of(table)).and_then(Option::as_deref);
        (keys::twin(table), if table == key.table { Some(&checkpoint[..]) } else { changed })
    });
    let twins = twins.iter().filter(|(_, value)| value.is_some()).map(|(key, value)| (key, *value));
    let own = Vec::from_iter([(&key, Some(&checkpoint[..]))].into_iter().chain(twins));
    let changes = changes.in_order(None).map(|(key, value)| (key, value.as_deref()));
    let changes = changes.filter(|(changed, _)| own.iter().all(|(key, _)| key != changed));
    file.write(changes.chain(own.iter().copied()))
}
