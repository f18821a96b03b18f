//! The traits through which an open volume touches storage.

mod cached_file;
mod folders;
mod host;
mod reserve;
#[cfg(feature = "testing")]
mod simulated;
#[cfg(feature = "testing")]
mod simulated_folders;

use std::fmt::Debug;
use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::sync::Arc;

pub use folders::{Folders, HostFolders, read_start_of};
pub use host::{HostDisk, lock_folder};
#[cfg(feature = "testing")]
pub use simulated::SimulatedDisk;
#[cfg(feature = "testing")]
pub use simulated_folders::SimulatedFolders;

use self::reserve::lacks_inodes;
use crate::space::Account;

const COPY_BYTES: u64 = 1 << 20;

/// A flat folder of files. A change to its names may be lost until [`Disk::sync_names`] returns.
pub trait Disk: Debug + Send + Sync {
    /// The name of this disk in the server's log.
    fn label(&self) -> String;

    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;

    /// As [`Disk::open`], for one of many files that are read. Its descriptor may be closed and opened again.
    fn open_cached(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.open(name)
    }

    /// Makes an empty file, in place of any of that name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;

    /// Whoever has the file open can still read it.
    fn remove(&self, name: &str) -> io::Result<()>;

    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    fn names(&self) -> io::Result<Vec<String>>;

    fn sync_names(&self) -> io::Result<()>;

    /// All that can still be written, into the reserve too.
    fn free_bytes(&self) -> io::Result<u64>;

    /// What is in use on the whole file system, but for the reserve.
    fn used_bytes(&self) -> io::Result<u64>;

    /// It is the same for all of a server's folders on one file system.
    fn account(&self) -> Arc<Account>;

    /// A number that stays the same when the folder is renamed, and that a copy of its files does not have.
    fn identity(&self) -> io::Result<u64>;

    /// Unlocks the folder for another server. After this, no change succeeds through this disk or its files.
    fn release(&self) {}
}

/// Until [`DiskFile::sync`] returns, any sector of any earlier write may be lost.
pub trait DiskFile: Debug + Send + Sync {
    fn length(&self) -> io::Result<u64>;

    /// Whether the file has been deleted, so that nothing written to it will be found again.
    fn is_removed(&self) -> io::Result<bool>;

    /// Whether it has another name too, so that a write would change another volume.
    fn is_shared(&self) -> io::Result<bool> {
        Ok(false)
    }

    /// Cuts the file, or extends it with a hole.
    fn set_length(&self, length: u64) -> io::Result<()>;

    /// The space that it takes, which leaves out its holes.
    fn stored_bytes(&self) -> io::Result<u64>;

    /// Extends the file with zeros for which space is set aside.
    fn allocate(&self, range: Range<u64>) -> io::Result<()>;

    /// Turns whole pages into a hole, where the file system can.
    fn punch(&self, range: Range<u64>) -> io::Result<()>;

    /// Keeps a [cached](Disk::open_cached) file readable once it has been removed.
    fn keep_open(&self) -> io::Result<()> {
        Ok(())
    }

    /// Fills all of `buffer`.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Fills all of `buffer` if that needs no wait, and says whether it did.
    fn read_at_once(&self, offset: u64, buffer: &mut [u8]) -> bool;

    fn write(&self, offset: u64, pieces: &mut [IoSlice<'_>]) -> io::Result<()>;

    /// If it fails, what was written may stay readable and yet never reach the disk.
    fn sync(&self) -> io::Result<()>;

    /// Makes the next read of these bytes come from the disk, unless they wait to be written.
    fn forget_cached(&self, range: Range<u64>);
}

pub fn has_any(disk: &dyn Disk, wanted: &[&str]) -> io::Result<bool> {
    Ok(disk.names()?.iter().any(|name| wanted.contains(&name.as_str())))
}

/// Opens a file, or makes an empty one whose name is stable.
pub fn open_or_create(disk: &dyn Disk, name: &str) -> io::Result<Arc<dyn DiskFile>> {
    match disk.open(name) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            disk.create(name).and_then(|file| disk.sync_names().map(|()| file))
        }
        file => file,
    }
}

pub fn read_start(disk: &dyn Disk, name: &str, at_most: u64) -> io::Result<Vec<u8>> {
    let file = disk.open(name)?;
    let mut bytes = vec![0; file.length()?.min(at_most) as usize];
    file.read(0, &mut bytes).map(|()| bytes)
}

/// Writes and syncs a new file. Its name may still be lost until [`Disk::sync_names`].
pub fn write_synced(disk: &dyn Disk, name: &str, bytes: &[u8]) -> io::Result<()> {
    let file = disk.create(name)?;
    file.write(0, &mut [IoSlice::new(bytes)])?;
    file.sync()
}

/// Copies some bytes to the same place in another file.
pub fn copy(from: &dyn DiskFile, to: &dyn DiskFile, range: Range<u64>) -> io::Result<()> {
    range.clone().step_by(COPY_BYTES as usize).try_for_each(|start| {
        let mut bytes = vec![0; COPY_BYTES.min(range.end - start) as usize];
        from.read(start, &mut bytes)?;
        to.write(start, &mut [IoSlice::new(&bytes)])
    })
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}
