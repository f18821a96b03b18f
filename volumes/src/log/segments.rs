//! The segment files that exist, and a bounded set of them held open.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;

use helixfs_protocol::{Error, Result};
use parking_lot::Mutex;
use quick_cache::sync::Cache;

use crate::disk::{Disk, DiskFile};
use crate::format::{SegmentId, segment_file, segment_of_file};
use crate::limits;

pub struct Segments {
    disk: Arc<dyn Disk>,
    /// A length is `None` until someone needs it, so that starting need not visit every file.
    lengths: Mutex<BTreeMap<SegmentId, Option<u64>>>,
    open: Cache<SegmentId, Arc<dyn DiskFile>>,
}

impl Segments {
    pub fn find(disk: Arc<dyn Disk>) -> Result<Self> {
        let names = disk.names()?;
        let lengths = names.iter().filter_map(|name| Some((segment_of_file(name)?, None))).collect();
        Ok(Self { disk, lengths: Mutex::new(lengths), open: Cache::new(limits::OPEN_SEGMENTS) })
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
        if let Some(file) = self.open.get(&segment) {
            return Ok(file);
        }
        let name = segment_file(segment);
        let file = self.disk.open(&name).map_err(|error| match error.kind() {
            ErrorKind::NotFound => Error::Damaged(format!("{name} is missing")),
            _ => error.into(),
        })?;
        self.open.insert(segment, Arc::clone(&file));
        Ok(file)
    }

    /// Sets all of its space aside, so that later syncs need not also record a new length.
    pub fn create(&self, segment: SegmentId, length: u64) -> Result<Arc<dyn DiskFile>> {
        let file = self.disk.create(&segment_file(segment))?;
        file.allocate(length)?;
        self.lengths.lock().insert(segment, None);
        self.open.insert(segment, Arc::clone(&file));
        Ok(file)
    }

    /// For a copy, whose segments have holes where the original has nothing in use.
    pub fn open_or_create(&self, segment: SegmentId) -> Result<Arc<dyn DiskFile>> {
        match self.file(segment) {
            Err(Error::Damaged(_)) => self.create(segment, 0),
            opened => opened,
        }
    }

    pub fn cut(&self, segment: SegmentId, length: u64) -> Result<()> {
        self.file(segment)?.set_length(length)?;
        self.lengths.lock().insert(segment, Some(length));
        Ok(())
    }

    pub fn remove(&self, segment: SegmentId) -> Result<()> {
        self.disk.remove(&segment_file(segment))?;
        self.lengths.lock().remove(&segment);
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
