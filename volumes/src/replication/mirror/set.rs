//! The mirrors that one server keeps.

use std::collections::BTreeMap;
use std::sync::Arc;

use helixfs_store::format::{MIRROR_PREFIX, MirrorAssignment};
use helixfs_wire::{PlainName, Result, VolumeId};
use parking_lot::RwLock;

use super::assignment::Assignment;
use super::follower;
use super::local_copy::Mirror;
use crate::replication::{Folder, Install, LocalVolume, Peers, Tasks, notes};

pub struct MirrorSet<V> {
    /// Any folder of the server's.
    folder: Folder,
    /// A mirror that has been promoted stays here, and is among the server's volumes too.
    by_name: RwLock<BTreeMap<PlainName, Arc<Mirror<V>>>>,
}

fn file_of(name: &PlainName) -> String {
    format!("{MIRROR_PREFIX}{name}")
}

impl<V: LocalVolume> MirrorSet<V> {
    /// Opens each mirror that has its assignment among the `files` of the server's folder.
    pub fn open(folder: Folder, files: &[String]) -> Self {
        let set = Self { folder, by_name: RwLock::default() };
        for name in
            files.iter().filter_map(|file| file.strip_prefix(MIRROR_PREFIX)?.parse::<PlainName>().ok())
        {
            match notes::read(&**set.folder.all.top(), &file_of(&name)) {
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
        notes::write(&**self.folder.all.top(), &file_of(&name), &stored).map(|()| self.insert(name, stored))
    }

    fn insert(&self, name: PlainName, stored: MirrorAssignment) {
        let folder = self.folder.beside(&name);
        let assignment = Assignment::new(Arc::clone(folder.all.top()), file_of(&name), stored);
        let mirror = Mirror::open(name.clone(), folder, assignment);
        self.by_name.write().insert(name, mirror);
    }

    /// Stops a mirror. Its assignment stays on the disk until [`MirrorSet::erase`].
    pub fn dismiss(&self, name: &PlainName) {
        let mirror = self.by_name.write().remove(name);
        mirror.inspect(|mirror| mirror.dismiss());
    }

    pub fn erase(&self, name: &PlainName) -> Result<()> {
        notes::remove(&**self.folder.all.top(), &file_of(name))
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

    /// Starts a task for each mirror that has none, and ends those of mirrors that have gone.
    pub fn run(&self, tasks: &mut Tasks<Mirror<V>>, peers: &Arc<Peers>, install: &Install) {
        let all = Vec::from_iter(self.by_name.read().values().cloned());
        tasks.keep(all, |mirror| follower::run(mirror, Arc::clone(peers), Arc::clone(install)));
    }
}
