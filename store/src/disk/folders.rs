//! A server's data folder, which holds a folder for each volume.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use helixfs_wire::Result;

use super::{Disk, lacks_inodes, lock_folder};

/// Each change to the folders' names is stable when it returns.
pub trait Folders: Send + Sync {
    /// The files beside the folders. Its names include those of the folders.
    fn top(&self) -> &Arc<dyn Disk>;

    /// Makes the folder if it is missing. It stays locked until the disk is dropped or released.
    fn lock(&self, folder: &str) -> Result<Arc<dyn Disk>>;

    /// Reads the start of a file, whoever has its folder locked.
    fn peek(&self, folder: &str, file: &str, at_most: u64) -> io::Result<Vec<u8>>;

    fn exists(&self, folder: &str) -> bool;

    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    fn remove(&self, folder: &str) -> io::Result<()>;

    /// Gives a file the same name in another folder too, without copying it.
    fn link(&self, from: &str, to: &str, file: &str) -> io::Result<()>;

    fn lacks_inodes(&self) -> io::Result<bool>;
}

pub struct HostFolders {
    path: PathBuf,
    top: Arc<dyn Disk>,
}

impl HostFolders {
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self { path: path.to_owned(), top: lock_folder(path)? })
    }
}

pub fn read_start_of(path: &Path, at_most: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(at_most).read_to_end(&mut bytes).map(|_| bytes)
}

impl Folders for HostFolders {
    fn top(&self) -> &Arc<dyn Disk> {
        &self.top
    }

    fn lock(&self, folder: &str) -> Result<Arc<dyn Disk>> {
        lock_folder(&self.path.join(folder))
    }

    fn peek(&self, folder: &str, file: &str, at_most: u64) -> io::Result<Vec<u8>> {
        let absent = |error: io::Error| match error.kind() {
            ErrorKind::NotADirectory => ErrorKind::NotFound.into(),
            _ => error,
        };
        read_start_of(&self.path.join(folder).join(file), at_most).map_err(absent)
    }

    fn exists(&self, folder: &str) -> bool {
        self.path.join(folder).exists()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.top.rename(from, to).and_then(|()| self.top.sync_names())
    }

    fn remove(&self, folder: &str) -> io::Result<()> {
        fs::remove_dir_all(self.path.join(folder))
    }

    fn link(&self, from: &str, to: &str, file: &str) -> io::Result<()> {
        fs::hard_link(self.path.join(from).join(file), self.path.join(to).join(file))
    }

    fn lacks_inodes(&self) -> io::Result<bool> {
        lacks_inodes(&File::open(&self.path)?)
    }
}
