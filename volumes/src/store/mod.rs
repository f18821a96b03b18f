//! The log and the index as one transactional store.

pub mod history;
mod transaction;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use helixfs_protocol::{Error, Result};
use parking_lot::{Mutex, RwLock, RwLockWriteGuard};

pub use transaction::Transaction;

use crate::disk::Disk;
use crate::format::{Address, Checkpoint, INDEX_FILE, Salt, Timeline, Totals, keys};
use crate::index::{self, Changes, Index, IndexFile, Records};
use crate::limits::{self, Tuning};
use crate::log::{self, Log, Mark, Segments};
use crate::waiting::{Bell, may_block};

/// A lock that is held for longer than this is probably held across a read from the disk.
const BRIEF_WAIT: Duration = Duration::from_millis(2);

pub struct Store {
    pub log: Log,
    /// Rung when the overlay or the log has grown enough for a checkpoint.
    pub checkpoint_due: Bell,
    /// Held by a transaction from its first read to its record in the log, so that the order of
    /// the log is the order in which changes became visible.
    state: RwLock<State>,
    /// Where replay would start. Held across a checkpoint, and taken before `state`.
    replay_from: Mutex<Address>,
    checkpoint_overdue: AtomicBool,
    file: IndexFile,
    overlay_bytes: usize,
}

struct State {
    records: Records,
    /// The log's volume when the overlay was started.
    overlay_since: u64,
}

impl Store {
    /// Writes the files of an empty store.
    pub fn create(disk: &dyn Disk) -> Result<()> {
        Mark::create(disk)?;
        let file = IndexFile::open(disk.create(INDEX_FILE)?, 0)?;
        let mut first = Changes::default();
        first.insert(keys::totals().raw, Some(index::encode(&Totals::default())?.into()));
        first.insert(keys::timeline().raw, Some(index::encode(&Timeline::default())?.into()));
        write_checkpoint(&file, &first, Address::FIRST)
    }

    /// Replays the log since the last checkpoint, which is all that a start ever has to read.
    pub fn open(disk: Arc<dyn Disk>, salt: Salt, tuning: Tuning) -> Result<Self> {
        let file = disk.open(INDEX_FILE).ok().filter(|file| file.length().is_ok_and(|length| length > 0));
        let file =
            file.ok_or_else(|| Error::Damaged(format!("the file `{INDEX_FILE}` is missing or empty")))?;
        // After a kill, the last checkpoint may be in the page cache only.
        file.sync()?;
        let file = IndexFile::open(file, tuning.index_cache_bytes)?;
        let mut records = Records::new(file.stored()?);
        let Checkpoint { replay_from } = Index::shared(&records)?.require(&keys::checkpoint())?;
        let mark = Mark::open(&*disk)?;
        let segments = Segments::find(disk)?;

        let redo = |payload: &[u8]| transaction::redo(&mut records, payload);
        let end = log::replay(&segments, salt, replay_from, mark.address(), redo)?;
        if end.torn {
            tracing::warn!(at = %end.address, "dropped a torn tail of the log, which had not been synced");
        }

        // Whole records may lie beyond a torn one. Going on in a new segment, behind a checkpoint
        // that points there, means that no later replay can run into them.
        let last = end.address.segment();
        let fresh = segments.list().last().map_or(last, |newest| newest.next().max(last));
        let store = Self {
            log: Log::new(segments, mark, salt, fresh, tuning.segment_bytes),
            checkpoint_due: Bell::default(),
            state: RwLock::new(State { records, overlay_since: 0 }),
            replay_from: Mutex::new(replay_from),
            checkpoint_overdue: AtomicBool::new(false),
            file,
            overlay_bytes: tuning.overlay_bytes,
        };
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

    /// As [`Store::change`], and also says how many bytes the transaction added to the log.
    pub fn change_and_measure<T>(
        &self,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<(T, u64)> {
        let mut state = self.lock();
        self.log.check_health()?;
        let start = self.log.head().volume;
        let mut transaction = Transaction::begin(&mut state.records, &self.log)?;
        let outcome = work(&mut transaction)?;
        transaction.commit()?;

        let end = self.log.head().volume;
        let due = (state.records.overlay_bytes() / self.overlay_bytes) as u64;
        let due = due.max((end - state.overlay_since) / limits::CHECKPOINT_LOG_BYTES);
        if due > 0 {
            self.checkpoint_overdue.store(due > 1, Relaxed);
            self.checkpoint_due.ring();
        }
        Ok((outcome, end - start))
    }

    fn lock(&self) -> RwLockWriteGuard<'_, State> {
        let state = self.state.try_write().or_else(|| self.state.try_write_for(BRIEF_WAIT));
        state.unwrap_or_else(|| may_block(|| self.state.write()))
    }

    fn is_behind(&self) -> bool {
        (self.checkpoint_overdue.load(Relaxed) || self.log.is_backed_up()) && self.log.check_health().is_ok()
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

    /// Moves the overlay into the index file, while requests go on.
    pub fn checkpoint(&self) -> Result<()> {
        let mut replay_from = self.replay_from.lock();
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
        let stored = write_checkpoint(&self.file, &changes, head.address).and_then(|()| self.file.stored());
        let stored = stored.map_err(|error| self.log.fail(error))?;
        let earlier = self.lock().records.end_checkpoint(stored);
        drop(earlier);
        *replay_from = head.address;
        Ok(())
    }

    /// Brings [`Log::free_bytes`] up to date, less what the next checkpoint may need.
    pub fn measure_free_bytes(&self) -> Result<()> {
        self.log.measure_free_bytes(self.file.length()?.min(limits::CHECKPOINT_ROOM))
    }

    /// No segment before this address's is needed for recovery.
    pub fn replay_from(&self) -> Address {
        *self.replay_from.lock()
    }
}

fn write_checkpoint(file: &IndexFile, changes: &Changes, replay_from: Address) -> Result<()> {
    let (key, checkpoint) = (keys::checkpoint().raw, index::encode(&Checkpoint { replay_from })?);
    let changes = changes.in_order(None).map(|(key, value)| (key, value.as_deref()));
    file.write(changes.chain([(&key, Some(&checkpoint[..]))]))
}
