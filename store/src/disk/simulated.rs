//! A disk in memory that loses what a real one may lose. Tests run the real volume on it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Disk, DiskFile};
use crate::space::Account;

const SECTOR: usize = 512;
/// Space is taken in these units.
const PAGE: u64 = 4096;

type Folder = BTreeMap<String, Arc<SimulatedFile>>;

pub struct SimulatedDisk {
    this: Weak<Self>,
    capacity: u64,
    account: Arc<Account>,
    /// Writes, syncs and changes of names that will still succeed.
    changes_left: AtomicU64,
    /// Whether the disk works again after one failure.
    recovers: AtomicBool,
    failed: AtomicBool,
    written_bytes: AtomicU64,
    visible: Mutex<Folder>,
    durable: Mutex<Folder>,
}

impl SimulatedDisk {
    pub fn new(capacity: u64) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            capacity,
            account: Arc::default(),
            changes_left: AtomicU64::new(u64::MAX),
            recovers: AtomicBool::new(false),
            failed: AtomicBool::new(false),
            written_bytes: AtomicU64::new(0),
            visible: Mutex::default(),
            durable: Mutex::default(),
        })
    }

    /// Lets `changes` more changes through, and fails all after them. Reads go on working.
    pub fn fail_after(&self, changes: u64) {
        self.recovers.store(false, SeqCst);
        self.failed.store(false, SeqCst);
        self.changes_left.store(changes, SeqCst);
    }

    /// Fails one change after so many. If that is a sync, its writes stay readable and are never stored.
    pub fn fail_once_after(&self, changes: u64) {
        self.fail_after(changes);
        self.recovers.store(true, SeqCst);
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(SeqCst)
    }

    pub fn written_bytes(&self) -> u64 {
        self.written_bytes.load(SeqCst)
    }

    /// The disk as the next process finds it if this one is killed now. What was not synced is
    /// there, and still not synced.
    pub fn after_kill(&self) -> Arc<Self> {
        let next = Self::new(self.capacity);
        let mut copies = BTreeMap::new();
        for (from, to) in [(&self.visible, &next.visible), (&self.durable, &next.durable)] {
            for (name, file) in from.lock().iter() {
                let copy = || next.file_of(file.content.lock().clone());
                to.lock()
                    .insert(name.clone(), Arc::clone(copies.entry(Arc::as_ptr(file)).or_insert_with(copy)));
            }
        }
        next
    }

    /// The same disk for its next user. Whatever the last one still tries fails.
    pub fn hand_over(&self) -> Arc<Self> {
        let next = self.after_kill();
        next.changes_left.store(self.changes_left.swap(0, SeqCst), SeqCst);
        next
    }

    /// The disk as it may be after a power cut now: of all that was not synced, `seed` picks the
    /// sectors and the changes of names that survive.
    pub fn after_power_cut(&self, seed: u64) -> Arc<Self> {
        let mut random = fastrand::Rng::with_seed(seed);
        let next = Self::new(self.capacity);
        let folder = if random.bool() { &self.visible } else { &self.durable };
        let survival = [0.0, 0.5, 0.98, 1.0][random.usize(..4)];
        for (name, file) in folder.lock().iter() {
            let content = file.content.lock();
            let mut durable = content.durable.clone();
            for change in content.unsynced.iter().flat_map(Change::atoms).filter(|_| random.f64() < survival)
            {
                change.apply(&mut durable);
            }
            let mut holes = content.holes.clone();
            holes.split_off(&(durable.len() as u64).div_ceil(PAGE));
            let content = Content { visible: durable.clone(), durable, unsynced: Vec::new(), holes };
            next.visible.lock().insert(name.clone(), next.file_of(content));
        }
        *next.durable.lock() = next.visible.lock().clone();
        next
    }

    fn file_of(&self, content: Content) -> Arc<SimulatedFile> {
        Arc::new(SimulatedFile { disk: self.this.clone(), content: Mutex::new(content) })
    }

    fn spend_change(&self) -> io::Result<()> {
        let spent = self.changes_left.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1));
        if spent.is_ok() {
            return Ok(());
        }
        self.failed.store(true, SeqCst);
        if self.recovers.load(SeqCst) {
            self.changes_left.store(u64::MAX, SeqCst);
        }
        Err(io::Error::other("simulated failure"))
    }
}

impl Disk for SimulatedDisk {
    fn identity(&self) -> io::Result<u64> {
        Ok(0)
    }

    fn label(&self) -> String {
        "simulated".into()
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(self.visible.lock().get(name).cloned().ok_or(ErrorKind::NotFound)?)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.spend_change()?;
        let file = self.file_of(Content::default());
        self.visible.lock().insert(name.to_owned(), Arc::clone(&file));
        Ok(file)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.spend_change()?;
        Ok(self.visible.lock().remove(name).map(drop).ok_or(ErrorKind::NotFound)?)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.spend_change()?;
        let mut folder = self.visible.lock();
        let file = folder.remove(from).ok_or(ErrorKind::NotFound)?;
        folder.insert(to.to_owned(), file);
        Ok(())
    }

    fn names(&self) -> io::Result<Vec<String>> {
        Ok(self.visible.lock().keys().cloned().collect())
    }

    fn sync_names(&self) -> io::Result<()> {
        self.spend_change()?;
        let visible = self.visible.lock().clone();
        *self.durable.lock() = visible;
        Ok(())
    }

    fn free_bytes(&self) -> io::Result<u64> {
        Ok(self.capacity.saturating_sub(self.used_bytes()?))
    }

    fn used_bytes(&self) -> io::Result<u64> {
        Ok(self.visible.lock().values().map(|file| file.content.lock().stored_bytes()).sum())
    }

    fn account(&self) -> Arc<Account> {
        Arc::clone(&self.account)
    }
}

struct SimulatedFile {
    disk: Weak<SimulatedDisk>,
    content: Mutex<Content>,
}

#[derive(Clone, Default)]
struct Content {
    visible: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
    /// The pages that take no space.
    holes: BTreeSet<u64>,
}

impl Content {
    fn pages(&self) -> u64 {
        (self.visible.len() as u64).div_ceil(PAGE)
    }

    fn stored_bytes(&self) -> u64 {
        (self.pages() - self.holes.len() as u64) * PAGE
    }
}

#[derive(Clone)]
enum Change {
    Length(usize),
    Write { offset: usize, bytes: Bytes },
}

impl Change {
    /// The parts that a power cut keeps or loses whole. Each part of a write lies within one sector.
    fn atoms(&self) -> Vec<Self> {
        let Self::Write { offset, bytes } = self else { return vec![self.clone()] };
        let (head, rest) = bytes.split_at(bytes.len().min(SECTOR - offset % SECTOR));
        let offsets = std::iter::once(*offset).chain((offset + head.len()..).step_by(SECTOR));
        let parts = offsets.zip(std::iter::once(head).chain(rest.chunks(SECTOR)));
        parts.map(|(offset, part)| Self::Write { offset, bytes: bytes.slice_ref(part) }).collect()
    }

    fn apply(&self, file: &mut Vec<u8>) {
        match self {
            Self::Length(length) => resize(file, *length),
            Self::Write { offset, bytes } => {
                resize(file, file.len().max(offset + bytes.len()));
                file[*offset..][..bytes.len()].copy_from_slice(bytes);
            }
        }
    }
}

/// `Vec::resize` writes byte by byte in unoptimised builds, which is where this runs.
fn resize(file: &mut Vec<u8>, length: usize) {
    file.truncate(length);
    file.extend_from_slice(&vec![0; length - file.len()]);
}

impl SimulatedFile {
    fn disk(&self) -> io::Result<Arc<SimulatedDisk>> {
        self.disk.upgrade().ok_or(ErrorKind::NotConnected.into())
    }

    /// Takes space for the bytes in `filled`.
    fn change(&self, filled: Range<u64>, change: Change) -> io::Result<()> {
        let (disk, filled) = (self.disk()?, filled.start / PAGE..filled.end.div_ceil(PAGE));
        disk.spend_change()?;
        let needed = {
            let content = self.content.lock();
            filled.clone().filter(|page| *page >= content.pages() || content.holes.contains(page)).count()
        };
        if needed > 0 && needed as u64 * PAGE > disk.free_bytes()? {
            return Err(ErrorKind::StorageFull.into());
        }
        let content = &mut *self.content.lock();
        let before = content.pages();
        change.apply(&mut content.visible);
        content.holes.extend(before..content.pages());
        content.holes.split_off(&content.pages());
        filled.for_each(|page| _ = content.holes.remove(&page));
        content.unsynced.push(change);
        Ok(())
    }
}

impl DiskFile for SimulatedFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.content.lock().visible.len() as u64)
    }

    fn is_removed(&self) -> io::Result<bool> {
        Ok(!self.disk()?.visible.lock().values().any(|file| std::ptr::eq(&**file, self)))
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.change(0..0, Change::Length(length as usize))
    }

    fn stored_bytes(&self) -> io::Result<u64> {
        let content = self.content.lock();
        Ok(content.stored_bytes().min(content.visible.len() as u64))
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        self.change(range.clone(), Change::Length(range.end.max(self.length()?) as usize))
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        let range = range.start..range.end.min(self.length()?).max(range.start);
        let zeros = vec![0; (range.end - range.start) as usize].into();
        self.change(0..0, Change::Write { offset: range.start as usize, bytes: zeros })?;
        self.content.lock().holes.extend(range.start.div_ceil(PAGE)..range.end / PAGE);
        Ok(())
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let content = self.content.lock();
        let stored = content.visible.get(offset as usize..).unwrap_or_default().get(..buffer.len());
        buffer.copy_from_slice(stored.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn read_at_once(&self, offset: u64, buffer: &mut [u8]) -> bool {
        self.read(offset, buffer).is_ok()
    }

    fn write(&self, offset: u64, pieces: &mut [IoSlice<'_>]) -> io::Result<()> {
        let bytes = pieces.iter().map(|piece| &piece[..]).collect::<Vec<_>>().concat();
        self.disk()?.written_bytes.fetch_add(bytes.len() as u64, SeqCst);
        self.change(
            offset..offset + bytes.len() as u64,
            Change::Write { offset: offset as usize, bytes: bytes.into() },
        )
    }

    fn sync(&self) -> io::Result<()> {
        let disk = self.disk()?;
        let Content { durable, unsynced, .. } = &mut *self.content.lock();
        disk.spend_change().inspect_err(|_| {
            // Like Linux, the disk then treats the pages as clean, and never writes them.
            unsynced.retain(|change| !disk.recovers.load(SeqCst) || matches!(change, Change::Length(_)));
        })?;
        unsynced.drain(..).for_each(|change| change.apply(durable));
        Ok(())
    }

    fn forget_cached(&self, range: Range<u64>) {
        let Content { visible, durable, unsynced, .. } = &mut *self.content.lock();
        let end = (range.end as usize).min(visible.len()).min(durable.len());
        if unsynced.is_empty() && (range.start as usize) < end {
            visible[range.start as usize..end].copy_from_slice(&durable[range.start as usize..end]);
        }
    }
}

impl fmt::Debug for SimulatedDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.visible.lock().keys()).finish()
    }
}

impl fmt::Debug for SimulatedFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SimulatedFile")
    }
}
