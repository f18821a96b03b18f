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
mod suspects;
mod tail;

use std::io::IoSlice;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
pub use extent_writer::ExtentWriter;
use helixfs_wire::{Error, Result};
pub use mark::Mark;
use parking_lot::Mutex;
pub use pins::{RetentionPin, RetentionPins};
pub(crate) use replay::replay;
pub(crate) use salvage::{Gaps, salvage};
pub use scan::Scanner;
pub use segments::Segments;
pub use suspects::Suspects;
pub use tail::Position;
use tail::Tail;
use tokio::sync::{Notify, oneshot};

use crate::disk::{self, DiskFile};
use crate::format::{Address, Header, RecordKind, Salt, SegmentId, checksum, segment_file};
use crate::limits;
use crate::waiting::Wakeup;

pub struct Log {
    pub segments: Segments,
    pub pins: RetentionPins,
    pub suspects: Suspects,
    /// Signalled when enough is in memory to be worth a write.
    pub write_due: Wakeup,
    /// Signalled when a request waits for a sync, or enough has been written to be worth one.
    pub sync_due: Wakeup,
    /// Told whenever a reason to hold changes back may have ended.
    pub caught_up: Notify,
    salt: Salt,
    segment_bytes: u64,
    last_commit_end: AtomicU64,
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
    synced: Position,
    waiters: Vec<(Position, oneshot::Sender<()>)>,
    /// The value of `Position::logged_bytes` at which the disk is expected to be full.
    full_at: u64,
    syncs: Syncs,
}

/// The syncs that had something to write.
#[derive(Clone, Copy, Default)]
pub struct Syncs {
    pub count: u64,
    pub time: Duration,
}

#[derive(Default)]
struct Writer {
    current: Option<(SegmentId, Arc<dyn DiskFile>)>,
    unsynced: Vec<Arc<dyn DiskFile>>,
    created_segment: bool,
    /// Zeros have been written up to here.
    zeroed_to: Option<Address>,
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
        Self {
            segments,
            pins: RetentionPins::default(),
            suspects: Suspects::default(),
            write_due: Wakeup::default(),
            sync_due: Wakeup::default(),
            caught_up: Notify::new(),
            salt,
            segment_bytes: segment_bytes.into(),
            last_commit_end: AtomicU64::new(start.address.0),
            mark: Mutex::new(mark),
            writer: Mutex::default(),
            state: Mutex::new(State { tail, written: start, synced: start, waiters, full_at: 0, syncs }),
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
        let mut state = self.state.lock();
        let address = state.tail.append(header, payload);
        if state.tail.head().logged_bytes - state.written.logged_bytes >= limits::WRITE_BEHIND_BYTES {
            self.write_due.wake();
        }
        address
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

    /// Whether changes must wait for the disk to catch up.
    pub(crate) fn is_backed_up(&self) -> bool {
        let state = self.state.lock();
        let head = state.tail.head().logged_bytes;
        head - state.written.logged_bytes > limits::UNWRITTEN_BYTES
            || head - state.synced.logged_bytes > limits::UNSYNCED_BYTES
    }

    /// Returns once all that has been appended so far would survive a power cut.
    pub async fn synced(&self) -> Result<()> {
        let released = {
            let mut state = self.state.lock();
            self.check_health()?;
            let head = state.tail.head();
            if head <= state.synced {
                return Ok(());
            }
            let (release, released) = oneshot::channel();
            state.waiters.push((head, release));
            released
        };
        self.sync_due.wake();
        released.await.map_err(|_| self.fail(Error::Disk("a sync was abandoned".into())))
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
            let file = self.file_to_write(writer, start.segment())?;
            let mut slices: Vec<_> = run.iter().map(|piece| IoSlice::new(&piece.bytes)).collect();
            file.write(start.offset(), &mut slices).map_err(|error| self.fail(error.into()))?;
            let mut state = self.state.lock();
            state.tail.forget(run.len());
            state.written = Position { address: start, ..state.written }.plus(length);
        }
        let state = self.state.lock();
        if head.logged_bytes - state.synced.logged_bytes >= limits::SYNC_BEHIND_BYTES {
            self.sync_due.wake();
        }
        drop(state);
        self.caught_up.notify_waiters();
        Ok(head)
    }

    fn file_to_write(&self, writer: &mut Writer, segment: SegmentId) -> Result<Arc<dyn DiskFile>> {
        let file = match &writer.current {
            Some((current, file)) if *current == segment => Arc::clone(file),
            _ => {
                let file =
                    self.segments.create(segment, self.segment_bytes).map_err(|error| match error {
                        // Nothing is lost, and this may pass. Changes wait in the tail until it does.
                        Error::NoSpace | Error::TooMany(_) => error,
                        fault => self.fail(fault),
                    })?;
                writer.current = Some((segment, Arc::clone(&file)));
                writer.created_segment = true;
                file
            }
        };
        if !writer.unsynced.last().is_some_and(|last| Arc::ptr_eq(last, &file)) {
            writer.unsynced.push(Arc::clone(&file));
        }
        Ok(file)
    }

    /// Makes all that has been appended so far stable, and releases those who waited for that.
    pub fn sync(&self) -> Result<()> {
        let _one_sync_at_a_time = self.mark.lock();
        let mut writer = self.writer.lock();
        self.check_health()?;
        self.restore_if_removed(&mut writer).map_err(|error| self.fail(error))?;
        let written = self.write_with(&mut writer)?;
        self.zero_ahead(&mut writer, written)?;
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
        let covered = state.waiters.partition_point(|(position, _)| *position <= written);
        let released: Vec<_> = state.waiters.drain(..covered).collect();
        drop(state);
        for (_, release) in released {
            // The request may have been given up.
            let _ = release.send(());
        }
        self.caught_up.notify_waiters();
        Ok(())
    }

    /// On ext4, syncing space that was only set aside takes twice as long as syncing space that has been written. So
    /// a small sync also writes zeros ahead of the log, for the syncs that follow. Reusing old segments would do the
    /// same, but would keep deleted files' data on the disk.
    fn zero_ahead(&self, writer: &mut Writer, written: Position) -> Result<()> {
        static ZEROS: [u8; limits::ZEROED_BYTES] = [0; _];
        let (start, state) = (written.address, self.state.lock());
        let is_small = written.logged_bytes - state.synced.logged_bytes < limits::SMALL_SYNC_BYTES;
        let is_wanted =
            is_small && !state.waiters.is_empty() && writer.zeroed_to.is_none_or(|end| end <= start);
        drop(state);
        // On a copy-on-write file system, what was set aside lasts for only one write.
        let Some(file) = writer.unsynced.last().filter(|_| is_wanted && self.free_bytes() > 0) else {
            return Ok(());
        };
        let end = (start.offset() + 1).next_multiple_of(limits::ZEROED_BYTES as u64).min(self.segment_bytes);
        let zeros = &ZEROS[..end.saturating_sub(start.offset()) as usize];
        writer.zeroed_to = Some(start.plus(zeros.len()));
        match file.write(start.offset(), &mut [IoSlice::new(zeros)]) {
            Err(error) if !disk::is_full(&error) => Err(self.fail(error.into())),
            _ => Ok(()),
        }
    }

    /// Somebody may delete the segment that is being written. It is still open here, so nothing need be lost.
    fn restore_if_removed(&self, writer: &mut Writer) -> Result<()> {
        let Some((segment, removed)) = writer.current.clone() else { return Ok(()) };
        if removed.is_removed()? {
            let (volume, file) = (self.segments.disk().label(), segment_file(segment));
            tracing::error!(volume, file, "another program deleted the open log segment; writing it again");
            writer.current = None;
            disk::copy(&*removed, &*self.file_to_write(writer, segment)?, 0..removed.length()?)?;
        }
        Ok(())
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

    /// What may still be appended for new data. Two segments are kept back, so that there is
    /// always room to log deletions and to move what is left of a segment.
    pub fn free_bytes(&self) -> u64 {
        let state = self.state.lock();
        state.full_at.saturating_sub(state.tail.head().logged_bytes + 2 * self.segment_bytes)
    }

    /// Brings [`Log::free_bytes`] up to date with the disk, which others may be using too.
    pub(crate) fn measure_free_bytes(&self, kept_back: u64) -> Result<()> {
        let writer = self.writer.lock();
        let free = self.segments.disk().free_bytes()?;
        let mut state = self.state.lock();
        let set_aside = writer.current.as_ref().map_or(0, |_| self.segment_bytes);
        // A segment gets all of its space at once, so less than one is of no use.
        let in_new_segments = free.saturating_sub(kept_back) / self.segment_bytes * self.segment_bytes;
        let room = in_new_segments.saturating_add(set_aside.saturating_sub(state.written.address.offset()));
        state.full_at = state.written.logged_bytes.saturating_add(room);
        Ok(())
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
        self.caught_up.notify_waiters();
        failure.clone()
    }

    /// Refuses all further changes, as nobody is left to write them.
    pub fn close(&self) {
        self.fail(self.failure.get_or_init(|| Error::Unreachable("the volume has stopped".into())).clone());
    }
}
