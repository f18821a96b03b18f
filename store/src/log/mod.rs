//! The log: segments of file data, which are also the redo log of the index, so that data is written only once.
//!
//! Appending touches only memory. Other threads write and sync, and one sync releases every
//! request that was waiting, whether for its data or its metadata.

mod extent_writer;
mod mark;
mod pins;
mod replay;
mod salvage;
mod scan;
mod segments;
mod shipping;
mod spool;
mod suspects;
mod tail;
mod writer;

use std::io::IoSlice;
use std::ops::Range;
use std::pin::pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
pub use extent_writer::ExtentWriter;
use helixfs_wire::{Error, Result};
pub use mark::Mark;
use parking_lot::{Mutex, MutexGuard};
pub use pins::{RetentionPin, RetentionPins};
pub(crate) use replay::replay;
pub(crate) use salvage::{Gaps, salvage};
pub use scan::Scanner;
pub use segments::Segments;
pub use spool::Spool;
pub use suspects::Suspects;
pub use tail::Position;
use tail::Tail;
use tokio::sync::{Notify, oneshot, watch};
use writer::Writer;

use crate::disk::DiskFile;
use crate::format::{Address, Header, RecordKind, Salt, SegmentId, checksum};
use crate::limits;
use crate::space::Space;
use crate::workers::Wakeup;

pub struct Log {
    pub segments: Segments,
    pub space: Space,
    pub pins: RetentionPins,
    pub suspects: Suspects,
    /// Signalled when enough is in memory to be worth a write.
    pub write_due: Wakeup,
    /// Signalled when a request waits for a sync, or enough has been written to be worth one.
    pub sync_due: Wakeup,
    /// Told whenever a reason to hold changes back may have ended.
    pub caught_up: Notify,
    /// Told when more is [shippable](Log::shippable).
    pub has_grown: Notify,
    last_stop: watch::Sender<Error>,
    salt: Salt,
    segment_bytes: u64,
    last_commit_end: AtomicU64,
    stable: AtomicU64,
    round: AtomicU64,
    /// Taken first, and held across a sync.
    mark: Mutex<Mark>,
    /// Taken second, and held across a write.
    writer: Mutex<Writer>,
    /// Taken last, and never held across disk access.
    state: Mutex<State>,
    failure: OnceLock<Error>,
}

struct State {
    tail: Tail,
    written: Position,
    /// The end of the latest batch, which this disk and the mirrors sync at the same time.
    batch_end: Position,
    synced: Position,
    /// The end of the last commit that each mirror in sync has on its disk, if there is such a mirror.
    replicated: Option<Address>,
    waiters: Vec<Waiter>,
    /// Since when the disk has had no room for the tail.
    starved_since: Option<Instant>,
    syncs: Syncs,
}

struct Waiter {
    position: Position,
    committed: Address,
    release: oneshot::Sender<Result<()>>,
}

impl State {
    fn is_stable(&self, position: Position, committed: Address) -> bool {
        position <= self.synced && self.replicated.is_none_or(|replicated| committed <= replicated)
    }

    /// Says whether there is a new batch to sync. With mirrors, it gathers until the one before is stable. Batches would
    /// otherwise be smaller, and their number is what costs.
    fn close_batch(&mut self) -> bool {
        let (Some(first), Some(last)) = (self.waiters.first(), self.waiters.last()) else { return false };
        let is_due = if self.replicated.is_some() { first } else { last }.position > self.batch_end;
        if is_due {
            self.batch_end = last.position;
        }
        is_due
    }
}

/// The syncs that had something to write.
#[derive(Clone, Copy, Default)]
pub struct Syncs {
    pub count: u64,
    pub time: Duration,
}

impl Log {
    /// Starts appending at a segment that does not exist yet.
    pub(crate) fn new(
        segments: Segments,
        mark: Mark,
        salt: Salt,
        first: SegmentId,
        segment_bytes: u32,
    ) -> Self {
        let start = Position { address: first.start(), logged_bytes: 0 };
        let tail = Tail::new(salt, segment_bytes.into(), start);
        let (waiters, syncs) = Default::default();
        let (disk, footprint) = (segments.shared_disk(), Arc::clone(&segments.footprint));
        Self {
            space: Space::new(disk, footprint, segment_bytes, first == SegmentId::LAST),
            segments,
            pins: RetentionPins::default(),
            suspects: Suspects::default(),
            write_due: Wakeup::default(),
            sync_due: Wakeup::default(),
            caught_up: Notify::new(),
            has_grown: Notify::new(),
            last_stop: watch::Sender::new(Error::Lapsed),
            salt,
            segment_bytes: segment_bytes.into(),
            stable: AtomicU64::new(start.address.0),
            last_commit_end: AtomicU64::new(start.address.0),
            round: AtomicU64::new(0),
            mark: Mutex::new(mark),
            writer: Mutex::new(Writer::new(segment_bytes.into())),
            state: Mutex::new(State {
                tail,
                written: start,
                batch_end: start,
                synced: start,
                replicated: None,
                waiters,
                starved_since: None,
                syncs,
            }),
            failure: OnceLock::new(),
        }
    }

    pub fn segment_bytes(&self) -> u64 {
        self.segment_bytes
    }

    pub fn head(&self) -> Position {
        self.state.lock().tail.head()
    }

    pub fn syncs(&self) -> Syncs {
        self.state.lock().syncs
    }

    /// What is in memory only.
    pub fn unwritten(&self) -> Range<Address> {
        let state = self.state.lock();
        state.written.address..state.tail.head().address
    }

    /// The end of the last transaction. It stands still only under the store's lock.
    pub fn committed(&self) -> Address {
        Address(self.last_commit_end.load(Relaxed))
    }

    pub fn salt(&self) -> Salt {
        self.salt
    }

    /// Returns the address of the first block.
    pub fn append_data(&self, owner: u64, payload_checksum: u32, payload: &[Bytes]) -> Address {
        let length = payload.iter().map(Bytes::len).sum::<usize>() as u32;
        self.append(Header { kind: RecordKind::Data, length, payload_checksum, owner }, payload)
    }

    pub(crate) fn append_commit(&self, payload: Bytes) {
        let (length, payload_checksum) = (payload.len() as u32, checksum(&payload));
        // Transactions take turns, so nothing comes between these.
        let owner = self.last_commit_end.load(Relaxed);
        let start =
            self.append(Header { kind: RecordKind::Commit, length, payload_checksum, owner }, &[payload]);
        self.last_commit_end.store(start.plus(length as usize).0, Relaxed);
    }

    fn append(&self, header: Header, payload: &[Bytes]) -> Address {
        self.extend(|tail| tail.append(header, payload))
    }

    /// Makes the next record the first of a segment. Call it under the store's lock.
    pub fn end_segment(&self) {
        self.extend(Tail::end_segment);
    }

    fn extend<T>(&self, append: impl FnOnce(&mut Tail) -> T) -> T {
        let mut state = self.state.lock();
        let before = state.tail.head().logged_bytes;
        let outcome = append(&mut state.tail);
        self.space.note_logged(state.tail.head().logged_bytes - before);
        if state.tail.head().logged_bytes - state.written.logged_bytes >= limits::WRITE_BEHIND_BYTES {
            self.write_due.wake();
        }
        outcome
    }

    /// Fills `buffer` from one record if that is still in memory, or else says which file has it.
    /// The file stays readable even if its segment is then reclaimed.
    pub fn read_or_locate(&self, address: Address, buffer: &mut [u8]) -> Result<Option<Arc<dyn DiskFile>>> {
        let state = self.state.lock();
        if address >= state.written.address {
            state.tail.read(address, buffer);
            return Ok(None);
        }
        drop(state);
        self.segments.file(address.segment()).map(Some)
    }

    pub fn scan(&self, from: Address) -> Result<Scanner> {
        Scanner::new(&self.segments, self.salt, from)
    }

    /// Whether the disk has had no room for the log for so long that nothing waits for it any more.
    pub fn is_starved(&self) -> bool {
        self.state.lock().starved_since.is_some_and(|since| since.elapsed() > limits::STARVATION)
    }

    /// Whether changes must wait for the disk to catch up.
    pub(crate) fn is_backed_up(&self) -> bool {
        let state = self.state.lock();
        let head = state.tail.head().logged_bytes;
        head - state.written.logged_bytes > limits::UNWRITTEN_BYTES
            || head - state.synced.logged_bytes > limits::UNSYNCED_BYTES
            || self.unreplicated_bytes(&state) > limits::UNSYNCED_BYTES + self.segment_bytes
    }

    /// How many syncs have begun.
    pub fn round(&self) -> u64 {
        self.round.load(Relaxed)
    }

    /// Has syncs follow each other until `round` has begun, or none can.
    pub async fn reach_round(&self, round: u64) {
        let is_early = || self.round() < round && self.check_health().is_ok() && !self.is_starved();
        self.wait_while(|| is_early().then(|| self.sync_due.wake()).is_some()).await;
    }

    pub(crate) async fn wait_while(&self, must_wait: impl Fn() -> bool) {
        while must_wait() {
            let mut caught_up = pin!(self.caught_up.notified());
            caught_up.as_mut().enable();
            if must_wait() {
                caught_up.await;
            }
        }
    }

    /// Returns once all that has been appended so far would survive a power cut, and the loss of this server if a mirror
    /// is in sync.
    pub async fn synced(&self) -> Result<()> {
        let (released, is_due) = {
            let mut state = self.state.lock();
            self.check_health()?;
            let (position, committed) = (state.tail.head(), self.committed());
            if state.is_stable(position, committed) {
                return Ok(());
            }
            let (release, released) = oneshot::channel();
            state.waiters.push(Waiter { position, committed, release });
            (released, state.close_batch())
        };
        if is_due {
            self.start_batch();
        }
        // The changes have been made and may yet become stable, so this must not read as a refusal.
        let starved = || {
            Error::Disk("another program has taken all of its space, so changes are not stable yet".into())
        };
        released.await.map_err(|_| self.check_health().err().unwrap_or_else(starved))?
    }

    fn start_batch(&self) {
        self.sync_due.wake();
        self.has_grown.notify_waiters();
    }

    /// Hands all that is in memory to the disk. It does not start writeback: `sync_file_range` gains 7% on sequential
    /// writes, which is too little for an `unsafe` call.
    pub fn write(&self) -> Result<()> {
        self.write_with(&mut self.writer.lock()).map(drop)
    }

    fn write_with(&self, writer: &mut Writer) -> Result<Position> {
        self.check_health()?;
        let (pieces, head) = {
            let mut state = self.state.lock();
            (state.tail.unwritten(), state.tail.head())
        };
        for run in pieces.chunk_by(|a, b| a.address.segment() == b.address.segment()) {
            let (start, length) = (run[0].address, run.iter().map(|piece| piece.bytes.len()).sum());
            let mut slices: Vec<_> = run.iter().map(|piece| IoSlice::new(&piece.bytes)).collect();
            writer
                .write(&self.segments, &self.space, start, &mut slices)
                .map_err(|error| self.note_failure(error))?;
            self.space.note_written(length as u64);
            let mut state = self.state.lock();
            state.tail.forget(run.len());
            state.starved_since = None;
            state.written = Position { address: start, ..state.written }.plus(length);
        }
        let state = self.state.lock();
        if head.logged_bytes - state.synced.logged_bytes >= limits::SYNC_BEHIND_BYTES {
            self.sync_due.wake();
        }
        drop(state);
        self.caught_up.notify_waiters();
        if !pieces.is_empty() {
            self.has_grown.notify_waiters();
        }
        Ok(head)
    }

    /// A lack of space or of descriptors loses nothing, and may pass. Changes wait in the tail until it does.
    fn note_failure(&self, error: Error) -> Error {
        if !matches!(error, Error::NoSpace | Error::TooMany(_)) {
            return self.fail(error);
        }
        self.state.lock().starved_since.get_or_insert_with(Instant::now);
        if self.is_starved() {
            self.state.lock().waiters.clear();
            self.caught_up.notify_waiters();
        }
        error
    }

    /// Makes all that has been appended so far stable, and releases those who waited for that.
    pub fn sync(&self) -> Result<()> {
        let _one_sync_at_a_time = self.mark.lock();
        let mut writer = self.writer.lock();
        self.check_health()?;
        writer.restore_if_removed(&self.segments, &self.space).map_err(|error| self.fail(error))?;
        let written = self.write_with(&mut writer)?;
        self.round.fetch_add(1, Relaxed);
        self.caught_up.notify_waiters();
        let is_small_and_awaited = {
            let State { synced, waiters, .. } = &*self.state.lock();
            written.logged_bytes - synced.logged_bytes < limits::SMALL_SYNC_BYTES && !waiters.is_empty()
        };
        // On a copy-on-write file system, what was set aside lasts for only one write.
        if is_small_and_awaited && self.space.spare_room() > 0 {
            writer.zero_ahead().map_err(|error| self.fail(error))?;
        }
        let files = std::mem::take(&mut writer.unsynced);
        let created_segment = std::mem::take(&mut writer.created_segment);
        drop(writer);

        let sync_names = || if created_segment { self.segments.disk().sync_names() } else { Ok(()) };
        let started = Instant::now();
        let outcome = files.iter().try_for_each(|file| file.sync()).and_then(|()| sync_names());
        outcome.map_err(|error| self.fail(error.into()))?;

        let mut state = self.state.lock();
        state.synced = written;
        if !files.is_empty() {
            state.syncs = Syncs { count: state.syncs.count + 1, time: state.syncs.time + started.elapsed() };
        }
        self.release(state);
        Ok(())
    }

    fn release(&self, mut state: MutexGuard<'_, State>) {
        let synced = state.synced.address;
        self.stable.store(state.replicated.map_or(synced, |replicated| replicated.min(synced)).0, SeqCst);
        let covered = state.waiters.partition_point(|it| state.is_stable(it.position, it.committed));
        let released: Vec<_> = state.waiters.drain(..covered).collect();
        let is_due = state.close_batch();
        drop(state);
        if is_due {
            self.start_batch();
        }
        for waiter in released {
            // The request may have been given up.
            let _ = waiter.release.send(Ok(()));
        }
        self.caught_up.notify_waiters();
    }

    /// Fails as a start would, if what has been synced since `from` is no longer on the disk.
    pub(crate) fn verify(&self, from: Address) -> Result<()> {
        let synced = self.state.lock().synced.address;
        replay::verify(&self.segments, self.salt, from, synced)
    }

    /// Moves the high-water mark up to what has been synced.
    pub fn raise_mark(&self) -> Result<()> {
        let mut mark = self.mark.lock();
        self.check_health()?;
        let synced = self.state.lock().synced.address;
        mark.raise(synced).map_err(|error| self.fail(error))
    }

    /// Writes the mark's file anew if it is damaged, and says whether it was.
    pub fn repair_mark(&self) -> Result<bool> {
        let (mut mark, disk) = (self.mark.lock(), self.segments.disk());
        let is_damaged = !Mark::is_whole(disk);
        if is_damaged {
            self.check_health()?;
            *mark = Mark::create(disk, mark.address()).map_err(|error| self.fail(error))?;
        }
        Ok(is_damaged)
    }

    pub fn check_health(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    /// Refuses all further changes. After a failed sync the kernel may have dropped the pages, so
    /// trying again could report success for data that is gone.
    pub fn fail(&self, cause: Error) -> Error {
        let failure = self.failure.get_or_init(|| {
            let volume = self.segments.disk().label();
            tracing::error!(volume, %cause, "the volume takes no more changes; check its disk, then restart the server");
            match cause {
                _ if cause.is_fault() => cause,
                other => Error::Disk(other.to_string()),
            }
        });
        self.state.lock().waiters.clear();
        self.space.leave();
        self.caught_up.notify_waiters();
        failure.clone()
    }

    /// Refuses all further changes, as nobody is left to write them.
    pub fn close(&self) {
        self.fail(self.failure.get_or_init(|| Error::Unreachable("the volume has stopped".into())).clone());
    }
}
