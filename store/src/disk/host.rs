//! A folder of the host's file system.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::UNIX_EPOCH;

use helixfs_wire::Error;
use helixfs_wire::descriptors::Descriptor;
use rustix::fs::{Advice, AtFlags, FallocateFlags, StatxFlags, fadvise, fallocate, fstatvfs, statx};
use rustix::io::{Errno, ReadWriteFlags, preadv2, pwritev};

use super::cached_file::CachedFile;
use super::reserve::Reserve;
use super::{Disk, DiskFile};
use crate::space::Account;
use crate::waiting::may_block;

const SLICES_PER_WRITE: usize = 1024;
/// The kernel keeps a page that is only partly in a range.
const CACHE_UNIT: u64 = 4096;

/// A volume's folder, locked against other servers for as long as this exists.
#[derive(Debug)]
pub struct HostDisk {
    folder: File,
    _descriptor: Descriptor,
    files: Files,
}

/// What it takes to open and change the folder's files.
#[derive(Clone, Debug)]
struct Files {
    path: Arc<Path>,
    reserve: Arc<Reserve>,
    is_released: Arc<AtomicBool>,
}

impl Files {
    fn require_held(&self) -> io::Result<()> {
        if self.is_released.load(SeqCst) {
            Err(io::Error::other("the volume has been closed"))
        } else {
            Ok(())
        }
    }

    fn path_of(&self, name: &str) -> io::Result<PathBuf> {
        self.require_held().map(|()| self.path.join(name))
    }

    fn adopt(&self, file: File) -> Arc<dyn DiskFile> {
        Arc::new(HostFile { file, _descriptor: Descriptor::count(), files: self.clone() })
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(self.adopt(may_block(|| private_file().open(self.path_of(name)?))?))
    }
}

impl HostDisk {
    /// Opens the folder, making it if need be.
    pub fn open(path: &Path) -> io::Result<Self> {
        create_folder(path)?;
        let folder = File::open(path)?;
        folder.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                io::Error::new(ErrorKind::ResourceBusy, "another server is using it; stop that one first")
            }
            TryLockError::Error(error) => error,
        })?;
        let files = Files { path: path.into(), reserve: Reserve::of(path)?, is_released: Arc::default() };
        Ok(Self { folder, _descriptor: Descriptor::count(), files })
    }
}

/// Makes the folder if it is missing. It stays locked until the disk is dropped or released.
pub fn lock_folder(folder: &Path) -> Result<Arc<dyn Disk>, Error> {
    Ok(Arc::new(HostDisk::open(folder).map_err(|error| Error::Invalid(error.to_string()))?))
}

/// Makes a folder and its parents so that they survive a power cut.
fn create_folder(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    create_folder(parent)?;
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    File::open(parent)?.sync_all()
}

pub(super) fn private_file() -> fs::OpenOptions {
    let mut options = File::options();
    options.read(true).write(true).mode(0o600);
    options
}

impl Disk for HostDisk {
    /// No program can set a time of birth. Where there is none, the inode number must do.
    fn identity(&self) -> io::Result<u64> {
        let found = self.folder.metadata()?;
        let age = found.created().ok().and_then(|birth| birth.duration_since(UNIX_EPOCH).ok());
        Ok(age.filter(|age| !age.is_zero()).map_or(found.ino(), |age| age.as_nanos() as u64))
    }

    fn label(&self) -> String {
        self.files.path.file_name().unwrap_or_default().to_string_lossy().into()
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.files.open(name)
    }

    fn open_cached(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let (files, name) = (self.files.clone(), name.to_owned());
        Ok(Arc::new(CachedFile::open(Box::new(move || files.open(&name)))?))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let create = || private_file().create(true).truncate(true).open(self.files.path_of(name)?);
        Ok(self.files.adopt(self.files.reserve.draw_inode(create)?))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.files.path_of(name)?)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.files.path_of(from)?, self.files.path_of(to)?)
    }

    fn names(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.files.path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect()
    }

    fn sync_names(&self) -> io::Result<()> {
        self.folder.sync_all()
    }

    fn free_bytes(&self) -> io::Result<u64> {
        self.files.reserve.refill(&self.folder)
    }

    fn used_bytes(&self) -> io::Result<u64> {
        let space = fstatvfs(&self.folder)?;
        let used = space.f_blocks.saturating_sub(space.f_bfree).saturating_mul(space.f_frsize);
        Ok(used.saturating_sub(self.files.reserve.held().1))
    }

    fn account(&self) -> Arc<Account> {
        Arc::clone(&self.files.reserve.account)
    }

    fn release(&self) {
        self.files.is_released.store(true, SeqCst);
        // If unlocking fails, the next server to open the folder reports the lock.
        let _ = self.folder.unlock();
    }
}

pub(super) fn allocate(file: &File, from: u64, to: u64) -> io::Result<()> {
    if from == to {
        return Ok(());
    }
    match fallocate(file, FallocateFlags::empty(), from, to - from) {
        Err(Errno::OPNOTSUPP) => file.set_len(to),
        result => Ok(result?),
    }
}

#[derive(Debug)]
struct HostFile {
    file: File,
    _descriptor: Descriptor,
    files: Files,
}

impl DiskFile for HostFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn is_removed(&self) -> io::Result<bool> {
        // Reading the file's times makes Linux store a new time at the next write, which makes the next sync slower.
        match statx(&self.file, "", AtFlags::EMPTY_PATH, StatxFlags::NLINK) {
            Ok(status) => Ok(status.stx_nlink == 0),
            Err(_) => Ok(self.file.metadata()?.nlink() == 0),
        }
    }

    fn is_shared(&self) -> io::Result<bool> {
        Ok(self.file.metadata()?.nlink() > 1)
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.files.require_held()?;
        self.file.set_len(length).and_then(|()| self.files.reserve.take_back())
    }

    fn stored_bytes(&self) -> io::Result<u64> {
        self.file.metadata().map(|found| found.len().min(found.blocks().saturating_mul(512)))
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        self.files.require_held()?;
        self.files.reserve.draw_on(|| allocate(&self.file, range.start, range.end))
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        self.files.require_held()?;
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        self.files.reserve.draw_on(|| {
            match fallocate(&self.file, flags, range.start, range.end - range.start) {
                Err(Errno::OPNOTSUPP) => Ok(()),
                result => Ok(result?),
            }
        })?;
        self.files.reserve.take_back()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if self.read_at_once(offset, buffer) {
            return Ok(());
        }
        may_block(|| self.file.read_exact_at(buffer, offset))
    }

    fn read_at_once(&self, offset: u64, buffer: &mut [u8]) -> bool {
        let wanted = buffer.len();
        preadv2(&self.file, &mut [IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT) == Ok(wanted)
    }

    fn write(&self, mut offset: u64, mut pieces: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.files.require_held()?;
        IoSlice::advance_slices(&mut pieces, 0);
        while !pieces.is_empty() {
            let batch = &pieces[..pieces.len().min(SLICES_PER_WRITE)];
            match self.files.reserve.draw_on(|| Ok(pwritev(&self.file, batch, offset)?)) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => {
                    IoSlice::advance_slices(&mut pieces, written);
                    offset += written as u64;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn forget_cached(&self, range: Range<u64>) {
        let start = range.start / CACHE_UNIT * CACHE_UNIT;
        let length = NonZeroU64::new(range.end.next_multiple_of(CACHE_UNIT) - start);
        // It is only advice, and fails where there is no cache to forget.
        let _ = fadvise(&self.file, start, length, Advice::DontNeed);
    }
}
