//! A server's data folder on simulated disks.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use helixfs_wire::Result;
use parking_lot::Mutex;

use super::{Disk, Folders, SimulatedDisk, read_start, write_synced};

const CAPACITY: u64 = 1 << 32;

pub struct SimulatedFolders {
    top: (Arc<SimulatedDisk>, Arc<dyn Disk>),
    folders: Mutex<BTreeMap<String, Arc<SimulatedDisk>>>,
}

impl SimulatedFolders {
    pub fn new() -> Arc<Self> {
        Self::of(SimulatedDisk::new(CAPACITY), BTreeMap::new())
    }

    fn of(top: Arc<SimulatedDisk>, folders: BTreeMap<String, Arc<SimulatedDisk>>) -> Arc<Self> {
        Arc::new(Self { top: (Arc::clone(&top), top), folders: folders.into() })
    }

    /// The data folder once `event`, such as a power cut, has happened to each of its disks.
    pub fn after(&self, mut event: impl FnMut(&SimulatedDisk) -> Arc<SimulatedDisk>) -> Arc<Self> {
        let folders = self.folders.lock().iter().map(|(name, disk)| (name.clone(), event(disk))).collect();
        Self::of(event(&self.top.0), folders)
    }

    pub fn get(&self, folder: &str) -> io::Result<Arc<SimulatedDisk>> {
        Ok(self.folders.lock().get(folder).cloned().ok_or(ErrorKind::NotFound)?)
    }
}

impl Folders for SimulatedFolders {
    fn top(&self) -> &Arc<dyn Disk> {
        &self.top.1
    }

    fn lock(&self, folder: &str) -> Result<Arc<dyn Disk>> {
        let disk = match self.get(folder) {
            Ok(released) => released.hand_over(),
            // An empty file stands for the folder among the top's names.
            Err(_) => self
                .top
                .1
                .create(folder)
                .and_then(|_| self.top.1.sync_names())
                .map(|()| SimulatedDisk::new(CAPACITY))?,
        };
        self.folders.lock().insert(folder.to_owned(), Arc::clone(&disk));
        Ok(disk)
    }

    fn peek(&self, folder: &str, file: &str, at_most: u64) -> io::Result<Vec<u8>> {
        read_start(&*self.get(folder)?, file, at_most)
    }

    fn exists(&self, folder: &str) -> bool {
        self.get(folder).is_ok()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.top.1.rename(from, to).and_then(|()| self.top.1.sync_names())?;
        let folders = &mut *self.folders.lock();
        let disk = folders.remove(from);
        folders.extend(disk.map(|disk| (to.to_owned(), disk)));
        Ok(())
    }

    fn remove(&self, folder: &str) -> io::Result<()> {
        self.folders.lock().remove(folder);
        self.top.1.remove(folder).and_then(|()| self.top.1.sync_names())
    }

    fn link(&self, from: &str, to: &str, file: &str) -> io::Result<()> {
        write_synced(&*self.get(to)?, file, &self.peek(from, file, u64::MAX)?)
    }

    fn lacks_inodes(&self) -> io::Result<bool> {
        Ok(false)
    }
}
