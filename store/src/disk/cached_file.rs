//! Files that share a bounded number of descriptors, with those of all other volumes.

use std::fmt;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock, OnceLock};

use helixfs_wire::descriptors;
use quick_cache::sync::Cache;

use super::DiskFile;

type Open = Box<dyn Fn() -> io::Result<Arc<dyn DiskFile>> + Send + Sync>;

static OPEN: LazyLock<Cache<u64, Arc<dyn DiskFile>>> =
    LazyLock::new(|| Cache::new(descriptors::cached_files()));
static NEXT_ID: AtomicU64 = AtomicU64::new(0);

pub struct CachedFile {
    id: u64,
    open: Open,
    kept: OnceLock<Arc<dyn DiskFile>>,
}

impl CachedFile {
    pub fn open(open: Open) -> io::Result<Self> {
        let cached = Self { id: NEXT_ID.fetch_add(1, Relaxed), open, kept: OnceLock::new() };
        cached.file().map(|_| cached)
    }

    fn if_open(&self) -> Option<Arc<dyn DiskFile>> {
        OPEN.get(&self.id).or_else(|| self.kept.get().cloned())
    }

    fn file(&self) -> io::Result<Arc<dyn DiskFile>> {
        let reopen = || (self.open)().inspect(|file| OPEN.insert(self.id, Arc::clone(file)));
        // It may have been kept open and removed since it was looked for.
        self.if_open().map_or_else(reopen, Ok).or_else(|error| self.if_open().ok_or(error))
    }
}

impl Drop for CachedFile {
    fn drop(&mut self) {
        OPEN.remove(&self.id);
    }
}

impl fmt::Debug for CachedFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CachedFile")
    }
}

impl DiskFile for CachedFile {
    fn length(&self) -> io::Result<u64> {
        self.file()?.length()
    }

    fn is_removed(&self) -> io::Result<bool> {
        self.file()?.is_removed()
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.file()?.set_length(length)
    }

    fn stored_bytes(&self) -> io::Result<u64> {
        self.file()?.stored_bytes()
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        self.file()?.allocate(range)
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        self.file()?.punch(range)
    }

    fn keep_open(&self) -> io::Result<()> {
        self.file().map(|file| _ = self.kept.set(file))
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file()?.read(offset, buffer)
    }

    fn read_at_once(&self, offset: u64, buffer: &mut [u8]) -> bool {
        self.if_open().is_some_and(|file| file.read_at_once(offset, buffer))
    }

    /// A later sync could miss this write's failure, if the descriptor were closed in between.
    fn write(&self, _: u64, _: &mut [IoSlice<'_>]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sync(&self) -> io::Result<()> {
        self.file()?.sync()
    }

    fn forget_cached(&self, range: Range<u64>) {
        self.file().iter().for_each(|file| file.forget_cached(range.clone()));
    }
}
