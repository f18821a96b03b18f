//! The mirrors that one server keeps.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use helixfs_store::disk::Disk;
use helixfs_store::format::{MIRROR_PREFIX, MirrorAssignment};
use helixfs_wire::{PlainName, Result, VolumeId};
use parking_lot::RwLock;
use tokio::task::{AbortHandle, JoinSet};

use super::assignment::Assignment;
use super::follower;
use super::local_copy::Mirror;
use super::promotion::Install;
use crate::replication::{LocalVolume, Peers, notes};

const POLL_PAUSE: Duration = Duration::from_millis(100);

pub struct MirrorSet<V> {
    folder: PathBuf,
    disk: Arc<dyn Disk>,
    /// A mirror that has been promoted stays here, and is among the server's volumes too.
    by_name: RwLock<BTreeMap<PlainName, Arc<Mirror<V>>>>,
}

fn file_of(name: &PlainName) -> String {
    format!("{MIRROR_PREFIX}{name}")
}

impl<V: LocalVolume> MirrorSet<V> {
    /// Opens each mirror that has its assignment among the `files` of the server's folder.
    pub fn open(folder: &Path, disk: Arc<dyn Disk>, files: &[String]) -> Self {
        let set = Self { folder: folder.to_owned(), disk, by_name: RwLock::default() };
        for name in files.iter().filter_map(|file| file.strip_prefix(MIRROR_PREFIX)?.parse().ok()) {
            match notes::read(&*set.disk, &file_of(&name)) {
                Ok(Some(stored)) => set.insert(name, stored),
                Ok(None) => {}
                Err(error) => {
                    tracing::error!(mirror = %name, %error, "cannot read what a mirror is a copy of, so it does not run; add it again with `helixfs mirror add`")
                }
            }
        }
        set
    }

    /// Stores the assignment, and opens the mirror.
    pub fn add(&self, name: PlainName, stored: MirrorAssignment) -> Result<()> {
        notes::write(&*self.disk, &file_of(&name), &stored).map(|()| self.insert(name, stored))
    }

    fn insert(&self, name: PlainName, stored: MirrorAssignment) {
        let assignment = Assignment::new(Arc::clone(&self.disk), file_of(&name), stored);
        let mirror = Mirror::open(name.clone(), self.folder.join(name.as_str()), assignment);
        self.by_name.write().insert(name, mirror);
    }

    /// Stops a mirror. Its assignment stays on the disk until [`MirrorSet::erase`].
    pub fn dismiss(&self, name: &PlainName) {
        let mirror = self.by_name.write().remove(name);
        mirror.inspect(|mirror| mirror.dismiss());
    }

    pub fn erase(&self, name: &PlainName) -> Result<()> {
        notes::remove(&*self.disk, &file_of(name))
    }

    pub fn count(&self) -> usize {
        self.by_name.read().len()
    }

    /// Also finds one that has been promoted, which the methods below leave out.
    pub fn get(&self, name: &PlainName) -> Option<Arc<Mirror<V>>> {
        self.by_name.read().get(name).cloned()
    }

    pub fn list(&self) -> Vec<Arc<Mirror<V>>> {
        self.by_name.read().values().filter(|mirror| !mirror.assignment.has_succeeded()).cloned().collect()
    }

    pub fn named(&self, name: &PlainName) -> Option<Arc<Mirror<V>>> {
        self.get(name).filter(|mirror| !mirror.assignment.has_succeeded())
    }

    pub fn of(&self, id: VolumeId) -> Option<Arc<Mirror<V>>> {
        let by_name = self.by_name.read();
        by_name.values().find(|it| it.assignment.volume() == id && !it.assignment.has_succeeded()).cloned()
    }

    /// Keeps a task running for each mirror, until the future is dropped.
    pub async fn keep_running(&self, peers: &Arc<Peers>, install: Install) {
        let (mut tasks, mut running) = (JoinSet::new(), Vec::<(Arc<Mirror<V>>, AbortHandle)>::new());
        loop {
            running.extract_if(.., |(it, _)| it.assignment.is_dismissed()).for_each(|(_, task)| task.abort());
            for mirror in self.by_name.read().values() {
                if running.iter().all(|(other, _)| !Arc::ptr_eq(mirror, other)) {
                    let run = follower::run(Arc::clone(mirror), Arc::clone(peers), Arc::clone(&install));
                    running.push((Arc::clone(mirror), tasks.spawn(run)));
                }
            }
            while tasks.try_join_next().is_some() {}
            tokio::time::sleep(POLL_PAUSE).await;
        }
    }
}
