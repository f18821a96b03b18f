//! The segment files that exist, and the space that they take.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Instant;

use helixfs_wire::{Error, Result};
use parking_lot::{Mutex, RwLock};

use crate::disk::{self, Disk, DiskFile};
use crate::format::{NOTE_PREFIX, SegmentId, segment_file, segment_of_file};
use crate::limits;
use crate::space::Footprint;

pub struct Segments {
    disk: Arc<dyn Disk>,
    files: RwLock<BTreeMap<SegmentId, Local>>,
    /// Those that were still in use at [`Segments::close_all`].
    earlier_readers: Mutex<Vec<(SegmentId, Weak<dyn DiskFile>)>>,
    pub(crate) footprint: Arc<Footprint>,
    /// The segments that are in the archive. A local file of such a segment is only a cached copy.
    in_archive: RwLock<Range<SegmentId>>,
    /// When each such copy was last read, or the archive last proved to have lost the segment.
    archived: Mutex<BTreeMap<SegmentId, Archived>>,
}

#[derive(Default)]
struct Local {
    stored_bytes: u64,
    reader: Option<Arc<dyn DiskFile>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Archived {
    Lost(Instant),
    Read(Instant),
}

impl Segments {
    pub fn find(disk: Arc<dyn Disk>) -> Result<Self> {
        let names = disk.names()?;
        // Whoever reads a file that cannot be opened reports that.
        let local = |name| Local {
            stored_bytes: disk.open(name).and_then(|file| file.stored_bytes()).unwrap_or(0),
            reader: None,
        };
        let files = names.iter().filter_map(|name| Some((segment_of_file(name)?, local(name))));
        let (files, (earlier_readers, footprint, archived)) =
            (RwLock::new(files.collect()), Default::default());
        Ok(Self {
            disk,
            files,
            earlier_readers,
            footprint,
            in_archive: RwLock::new(SegmentId(0)..SegmentId(0)),
            archived,
        })
    }

    pub fn is_archived(&self, segment: SegmentId) -> bool {
        segment.is_cold() && self.in_archive.read().contains(&segment)
    }

    pub fn set_archived(&self, segments: Range<SegmentId>) {
        *self.in_archive.write() = segments;
        let files = self.files.write();
        let own = files.iter().filter(|(segment, _)| !self.is_archived(**segment));
        self.footprint.stored.store(own.map(|(_, local)| local.stored_bytes as i64).sum(), Relaxed);
    }

    /// The copies of archived segments, the longest unread first.
    pub fn cached(&self) -> Vec<SegmentId> {
        let mut cached = Vec::from_iter(self.list().into_iter().filter(|segment| self.is_archived(*segment)));
        let archived = self.archived.lock();
        cached.sort_by_key(|segment| archived.get(segment).copied());
        cached
    }

    /// Caches a segment from the archive. It is not synced, as a copy that fails its checksums is fetched again.
    pub fn cache(&self, segment: SegmentId, bytes: &[u8]) -> Result<()> {
        let (name, length) = (segment_file(segment), bytes.len() as u64);
        let file = self.disk.create(&name)?;
        file.write(0, &mut [IoSlice::new(bytes)]).inspect_err(|_| drop(self.disk.remove(&name)))?;
        self.archived.lock().insert(segment, Archived::Read(Instant::now()));
        self.enter(segment, Some(Local { stored_bytes: length, reader: None }));
        Ok(())
    }

    /// Notes that the archive has lost a segment. For a while its blocks count as damaged, and are sought elsewhere.
    pub fn note_lost(&self, segment: SegmentId) {
        let mut archived = self.archived.lock();
        archived.retain(
            |_, state| !matches!(state, Archived::Lost(at) if at.elapsed() > limits::ARCHIVE_LOSS_LIFETIME),
        );
        archived.insert(segment, Archived::Lost(Instant::now()));
    }

    fn require_cached(&self, segment: SegmentId) -> Result<()> {
        let (exists, mut archived) = (self.exists(segment), self.archived.lock());
        match archived.get(&segment) {
            _ if exists => Ok(_ = archived.insert(segment, Archived::Read(Instant::now()))),
            Some(Archived::Lost(at)) if at.elapsed() < limits::ARCHIVE_LOSS_LIFETIME => {
                Err(Error::Damaged(format!("the archive has lost {}", segment_file(segment))))
            }
            _ => Err(Error::Archived(segment.0)),
        }
    }

    pub fn exists(&self, segment: SegmentId) -> bool {
        self.files.read().contains_key(&segment)
    }

    /// All segments, in order.
    pub fn list(&self) -> Vec<SegmentId> {
        self.files.read().keys().copied().collect()
    }

    /// The space that a segment takes on the disk.
    pub fn stored_bytes(&self, segment: SegmentId) -> u64 {
        self.files.read().get(&segment).map_or(0, |local| local.stored_bytes)
    }

    /// For reading. It stays readable even if its segment is then removed.
    pub fn file(&self, segment: SegmentId) -> Result<Arc<dyn DiskFile>> {
        if self.is_archived(segment) {
            self.require_cached(segment)?;
        }
        if let Some(file) = self.files.read().get(&segment).and_then(|local| local.reader.clone()) {
            return Ok(file);
        }
        let name = segment_file(segment);
        let file = self.disk.open_cached(&name).map_err(|error| match error.kind() {
            ErrorKind::NotFound if self.is_archived(segment) => {
                self.enter(segment, None);
                Error::Archived(segment.0)
            }
            ErrorKind::NotFound => Error::Damaged(format!("{name} is missing")),
            _ => error.into(),
        })?;
        Ok(match self.files.write().get_mut(&segment) {
            Some(local) => Arc::clone(local.reader.get_or_insert(file)),
            None => file,
        })
    }

    /// Returns what it replaces.
    fn enter(&self, segment: SegmentId, local: Option<Local>) -> Option<Local> {
        let (mut files, added) = (self.files.write(), local.as_ref().map_or(0, |it| it.stored_bytes));
        let earlier = match local {
            Some(local) => files.insert(segment, local),
            None => files.remove(&segment),
        };
        self.count(segment, earlier.as_ref().map_or(0, |it| it.stored_bytes), added);
        earlier
    }

    fn count(&self, segment: SegmentId, before: u64, after: u64) {
        if !self.is_archived(segment) {
            self.footprint.stored.fetch_add(after as i64 - before as i64, Relaxed);
        }
    }

    pub(crate) fn note_stored(&self, segment: SegmentId, bytes: u64) {
        if let Some(local) = self.files.write().get_mut(&segment) {
            self.count(segment, std::mem::replace(&mut local.stored_bytes, bytes), bytes);
        }
    }

    /// Gives the empty file for writing.
    pub(crate) fn create(&self, segment: SegmentId) -> Result<Arc<dyn DiskFile>> {
        let file = self.disk.create(&segment_file(segment))?;
        self.enter(segment, Some(Local::default()));
        Ok(file)
    }

    /// For writing to a copy, whose segments have holes where the original has nothing in use.
    pub(crate) fn open_or_create(&self, segment: SegmentId) -> Result<Arc<dyn DiskFile>> {
        match self.disk.open(&segment_file(segment)) {
            Err(error) if error.kind() == ErrorKind::NotFound => self.create(segment),
            opened => Ok(opened?),
        }
    }

    /// Replaces a segment that another volume shares by a copy, and gives that for writing.
    pub(crate) fn unshare(&self, segment: SegmentId, shared: &dyn DiskFile) -> Result<Arc<dyn DiskFile>> {
        let (name, unfinished) = (segment_file(segment), format!("{NOTE_PREFIX}segment"));
        let (own, length) = (self.disk.create(&unfinished)?, shared.length()?);
        disk::copy(shared, &*own, 0..length).and_then(|()| own.sync())?;
        self.disk.rename(&unfinished, &name)?;
        self.enter(segment, Some(Local { stored_bytes: length, reader: None }));
        Ok(own)
    }

    pub(crate) fn cut(&self, segment: SegmentId, length: u64) -> Result<()> {
        self.file(segment)?.set_length(length)?;
        self.note_stored(segment, length);
        Ok(())
    }

    pub fn remove(&self, segment: SegmentId) -> Result<()> {
        let name = segment_file(segment);
        let latest = self.files.write().get_mut(&segment).and_then(|local| local.reader.take());
        let mut readers = Vec::from_iter(latest.or_else(|| self.disk.open_cached(&name).ok()));
        readers.extend(
            self.earlier_readers
                .lock()
                .iter()
                .filter(|(own, _)| *own == segment)
                .flat_map(|it| it.1.upgrade()),
        );
        let unless_gone =
            |error: io::Error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) };
        readers.iter().try_for_each(|file| file.keep_open().or_else(unless_gone))?;
        self.disk.remove(&name).or_else(unless_gone)?;
        self.enter(segment, None);
        self.archived.lock().remove(&segment);
        // XFS frees a removed file's space only some time later, and a cut one's at once.
        match &readers[..] {
            [only] if Arc::strong_count(only) == 1 && only.is_removed().unwrap_or(false) => {
                Ok(only.set_length(0)?)
            }
            _ => Ok(()),
        }
    }

    /// Makes the next read of each segment open it by its name again.
    pub fn close_all(&self) {
        let (mut files, mut earlier) = (self.files.write(), self.earlier_readers.lock());
        earlier.retain(|(_, file)| file.strong_count() > 0);
        let readers = files.iter_mut().filter_map(|(segment, local)| Some((*segment, local.reader.take()?)));
        earlier.extend(
            readers
                .filter(|(_, file)| Arc::strong_count(file) > 1)
                .map(|(it, file)| (it, Arc::downgrade(&file))),
        );
    }

    pub(crate) fn shared_disk(&self) -> Arc<dyn Disk> {
        Arc::clone(&self.disk)
    }

    pub fn disk(&self) -> &dyn Disk {
        &*self.disk
    }
}
