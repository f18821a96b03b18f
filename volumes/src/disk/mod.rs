//! The one way in which a volume touches storage.

mod host;
mod simulated;

use std::fmt::Debug;
use std::io::{self, IoSlice};
use std::sync::Arc;

pub use host::HostDisk;
pub use simulated::SimulatedDisk;

/// A flat folder of files. A change to its names may be lost until [`Disk::sync_names`] returns.
pub trait Disk: Debug + Send + Sync {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;

    /// Makes an empty file, in place of any of that name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;

    /// Whoever has the file open can still read it.
    fn remove(&self, name: &str) -> io::Result<()>;

    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    fn names(&self) -> io::Result<Vec<String>>;

    fn sync_names(&self) -> io::Result<()>;

    fn free_bytes(&self) -> io::Result<u64>;
}

/// Until [`DiskFile::sync`] returns, any sector of any earlier write may be lost.
pub trait DiskFile: Debug + Send + Sync {
    fn length(&self) -> io::Result<u64>;

    /// Cuts the file, or extends it with a hole.
    fn set_length(&self, length: u64) -> io::Result<()>;

    /// Extends an empty file with zeros for which space is set aside.
    fn allocate(&self, length: u64) -> io::Result<()>;

    /// Fills all of `buffer`.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Fills all of `buffer` if that needs no wait, and says whether it did.
    fn read_at_once(&self, offset: u64, buffer: &mut [u8]) -> bool;

    fn write(&self, offset: u64, pieces: &mut [IoSlice<'_>]) -> io::Result<()>;

    fn sync(&self) -> io::Result<()>;
}
