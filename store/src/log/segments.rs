//! The segment files that exist, and a bounded set of them held open.

use std::collections::BTreeMap;
use std::io::{ErrorKind, IoSlice};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use helixfs_wire::{Error, Result};
use parking_lot::{Mutex, RwLock};
use quick_cache::sync::Cache;

use crate::disk::{Disk, DiskFile};
use crate::format::{SegmentId, segment_file, segment_of_file};
use crate::limits;

pub struct Segments {
    disk: Arc<dyn Disk>,
    /// A length is `None` until someone needs it, so that starting need not visit every file.
    lengths: Mutex<BTreeMap<SegmentId, Option<u64>>>,
    open: Cache<SegmentId, Arc<dyn DiskFile>>,
    /// The segments that are in the archive. A local file of such a segment is only a cached copy.
    in_archive: RwLock<Range<SegmentId>>,
    /// When each such copy was last read, or the archive last proved to have lost the segment.
    archived: Mutex<BTreeMap<SegmentId, Archived>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Archived {
    Lost(Instant),
    Read(Instant),
}

impl Segments {
    pub fn find(disk: Arc<dyn Disk>) -> Result<Self> {
        let names = disk.names()?;
        let lengths = names.iter().filter_map(|name| Some((segment_of_file(name)?, None))).collect();
        let (open, in_archive) = (Cache::new(limits::OPEN_SEGMENTS), RwLock::new(SegmentId(0)..SegmentId(0)));
        Ok(Self { disk, lengths: Mutex::new(lengths), open, in_archive, archived: Mutex::default() })
    }

    pub fn is_archived(&self, segment: SegmentId) -> bool {
        segment.is_cold() && self.in_archive.read().contains(&segment)
    }

    pub fn set_archived(&self, segments: Range<SegmentId>) {
        *self.in_archive.write() = segments;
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
        self.open.insert(segment, file);
        self.lengths.lock().insert(segment, Some(length));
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
        self.lengths.lock().contains_key(&segment)
    }

    /// All segments, in order.
    pub fn list(&self) -> Vec<SegmentId> {
        self.lengths.lock().keys().copied().collect()
    }

    pub fn length(&self, segment: SegmentId) -> Result<u64> {
        if let Some(&Some(length)) = self.lengths.lock().get(&segment) {
            return Ok(length);
        }
        let length = self.file(segment)?.length()?;
        self.lengths.lock().entry(segment).and_modify(|known| *known = Some(length));
        Ok(length)
    }

    pub fn file(&self, segment: SegmentId) -> Result<Arc<dyn DiskFile>> {
        if self.is_archived(segment) {
            self.require_cached(segment)?;
        }
        if let Some(file) = self.open.get(&segment) {
            return Ok(file);
        }
        let name = segment_file(segment);
        let file = self.disk.open(&name).map_err(|error| match error.kind() {
            ErrorKind::NotFound if self.is_archived(segment) => {
                self.lengths.lock().remove(&segment);
                Error::Archived(segment.0)
            }
            ErrorKind::NotFound => Error::Damaged(format!("{name} is missing")),
            _ => error.into(),
        })?;
        self.open.insert(segment, Arc::clone(&file));
        Ok(file)
    }

    /// Sets all of its space aside, so that later syncs need not also record a new length.
    pub(crate) fn create(&self, segment: SegmentId, length: u64) -> Result<Arc<dyn DiskFile>> {
        let file = self.disk.create(&segment_file(segment))?;
        file.allocate(length)?;
        self.lengths.lock().insert(segment, None);
        self.open.insert(segment, Arc::clone(&file));
        Ok(file)
    }

    /// For a copy, whose segments have holes where the original has nothing in use.
    pub(crate) fn open_or_create(&self, segment: SegmentId) -> Result<Arc<dyn DiskFile>> {
        match self.file(segment) {
            Err(Error::Damaged(_)) => self.create(segment, 0),
            opened => opened,
        }
    }

    pub(crate) fn cut(&self, segment: SegmentId, length: u64) -> Result<()> {
        self.file(segment)?.set_length(length)?;
        self.lengths.lock().insert(segment, Some(length));
        Ok(())
    }

    pub fn remove(&self, segment: SegmentId) -> Result<()> {
        match self.disk.remove(&segment_file(segment)) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
        self.lengths.lock().remove(&segment);
        self.archived.lock().remove(&segment);
        self.open.remove(&segment);
        Ok(())
    }

    pub fn close_all(&self) {
        self.open.clear();
    }

    pub fn disk(&self) -> &dyn Disk {
        &*self.disk
    }
}
