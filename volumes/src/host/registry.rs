//! A server's folder, and the changes to it that involve both its volumes and its mirrors.

use std::sync::{Arc, OnceLock};

use helixfs_store::disk::{Disk, Folders};
use helixfs_store::format::{
    INDEX_FILES, MOVED_PREFIX, REMOVED_PREFIX, SUCCESSOR_FILE, Successor, UNFINISHED_FILE, VOLUME_FILES,
};
use helixfs_store::{Tuning, off_thread};
use helixfs_wire::{CheckOptions, CheckState, Error, PlainName, Refusal, Result, VolumeId, descriptors};
use parking_lot::{Mutex, MutexGuard};

use super::volumes::{Equip, Hosted, VolumeTable};
use crate::limits;
use crate::maintenance::check::closed;
use crate::replication::{Folder, LocalVolume, MirrorSet, moved_away, notes};
use crate::volume::Volume;

pub struct Registry {
    /// Stands for any folder of the server's.
    any: Folder,
    /// Held across making or removing a volume or a mirror.
    turn: Mutex<()>,
    pub volumes: VolumeTable,
    pub mirrors: MirrorSet<Volume>,
    pub on_install: OnceLock<Equip>,
}

impl Registry {
    pub fn open(all: Arc<dyn Folders>, tuning: Tuning) -> Result<Self> {
        let (any, volumes) = (Folder { all, name: String::new(), tuning }, VolumeTable::default());
        let disk = any.all.top();
        let mirrors = MirrorSet::open(any.clone(), &disk.names()?);
        for name in disk.names()? {
            let folder = any.beside(&name);
            let is_volume =
                folder.has_any(&[&VOLUME_FILES[..], &INDEX_FILES, &[UNFINISHED_FILE]].concat()) != Ok(false);
            let moved = name.strip_prefix(MOVED_PREFIX).and_then(|id| id.parse().ok());
            if let Some(id) = moved.filter(|id| volumes.recorded_successor(*id).is_none()) {
                volumes.set_successor(id, notes::read(&**disk, &name).ok().flatten().unwrap_or_default());
            }
            match name.parse() {
                Ok(name) if is_volume && mirrors.named(&name).is_none() => {
                    let hosted = Hosted::open(&folder, Arc::default());
                    if let Some(id) = hosted.id().filter(|_| hosted.has_left()) {
                        let noted = notes::read(&*folder.lock()?, SUCCESSOR_FILE)?;
                        volumes.set_successor(id, noted.unwrap_or_default());
                    }
                    volumes.enter(name, hosted);
                }
                _ if name.starts_with(REMOVED_PREFIX) => any.all.remove(&name)?,
                _ => {}
            }
        }
        volumes.require_distinct()?;
        Ok(Self { any, turn: Mutex::default(), volumes, mirrors, on_install: OnceLock::new() })
    }

    pub fn folder_of(&self, name: &PlainName) -> Folder {
        self.any.beside(name)
    }

    fn disk(&self) -> &dyn Disk {
        &**self.any.all.top()
    }

    /// Opens a folder as a volume.
    pub fn install(&self, name: &PlainName) {
        let hosted = Hosted::open(&self.folder_of(name), Arc::default());
        self.volumes.enter(name.clone(), hosted.clone());
        self.on_install.get().zip(hosted.volume.ok()).inspect(|(note, volume)| note(name, volume));
    }

    pub fn take_turn(&self) -> MutexGuard<'_, ()> {
        self.turn.lock()
    }

    /// Runs work that waits for the disk on a thread of its own.
    pub async fn on_disk<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let registry = Arc::clone(self);
        off_thread(move || work(&registry)).await
    }

    /// Why a volume is not served here.
    pub fn absence(&self, id: VolumeId) -> Error {
        match self.volumes.find(id) {
            Some(hosted) if hosted.has_left() => moved_away(),
            None if self.mirrors.of(id).is_some() => {
                Error::Unreachable("this server has only a mirror of the volume; use its primary".into())
            }
            None if self.volumes.recorded_successor(id).is_some() => moved_away(),
            // A volume whose key cannot be read may be the one.
            None if !self.volumes.any(|hosted| hosted.key.is_none()) => Refusal::UnknownVolume.into(),
            _ => Error::Unreachable("the volume is down; its server's log says why".into()),
        }
    }

    pub fn require_room_for(&self, name: &PlainName) -> Result<()> {
        if self.volumes.get(name).is_some() || self.mirrors.get(name).is_some() {
            return Err(Error::Exists);
        }
        if descriptors::available() < limits::DESCRIPTORS_FOR_NEW_VOLUME {
            return Err(Error::too_many("volumes for the server's limit of open files; raise `ulimit -n`"));
        }
        if self.any.all.lacks_inodes()? {
            return Err(Error::too_many("files on the server's file system, which is short of inodes"));
        }
        let count = self.volumes.count() + self.mirrors.count();
        if count < limits::VOLUMES { Ok(()) } else { Err(Error::too_many("volumes")) }
    }

    pub fn create(&self, name: &PlainName) -> Result<Arc<Volume>> {
        let _turn = self.take_turn();
        self.require_room_for(name)?;
        let hosted = Hosted::open(&self.folder_of(name), Arc::default());
        hosted.volume.clone().inspect(|_| self.volumes.enter(name.clone(), hosted))
    }

    pub fn close_moved(&self) {
        let _turn = self.take_turn();
        self.volumes.close_moved();
    }

    pub fn remove(&self, name: &PlainName, force: bool) -> Result<()> {
        self.close_moved();
        let (_turn, hosted) = (self.take_turn(), self.volumes.get(name));
        match hosted.as_ref().map(|hosted| (&hosted.volume, &hosted.checks)) {
            Some((Ok(volume), _)) => volume.withdraw(force)?,
            Some((Err(_), checks)) if checks.is_running() => {
                return Err(Error::invalid("the volume is being checked; stop the check first"));
            }
            None if self.mirrors.get(name).is_none() => return Err(Error::NotFound),
            _ if force => {}
            None => return Err(Error::NotEmpty),
            Some((Err(cause), _)) => return Err(cause.clone()),
        }
        if let Some(id) = hosted.filter(Hosted::has_left).and_then(|hosted| hosted.id()) {
            // Mounts through this server's gateway go on, and need the successor's address after a restart too.
            let address = self.volumes.successor(id).and_then(|successor| successor.address);
            let successor = Successor { address, has_taken_over: true, has_all: false, rejoins: false };
            notes::write(self.disk(), &format!("{MOVED_PREFIX}{id}"), &successor)?;
            self.volumes.set_successor(id, successor);
        }
        self.delete(name).inspect(|()| tracing::info!(%name, "removed a volume"))
    }

    /// The caller has the turn. The folder is renamed first, so that a crash leaves it whole or gone.
    pub fn delete(&self, name: &PlainName) -> Result<()> {
        let rejoining = self.mirrors.get(name).and_then(|mirror| mirror.assignment.rejoining());
        self.mirrors.dismiss(name);
        self.volumes.remove(name);
        let (folder, removed) = (self.folder_of(name), format!("{REMOVED_PREFIX}{name}"));
        let (all, exists) = (&folder.all, folder.exists());
        if rejoining.is_some_and(|it| it.set_aside_as.is_none()) && folder.former().exists() {
            all.remove(&folder.former().name)?;
        }
        if exists {
            all.rename(&folder.name, &removed)?;
        }
        self.mirrors.erase(name)?;
        if exists { Ok(all.remove(&removed)?) } else { Ok(()) }
    }

    /// A volume that is down is opened again afterwards.
    pub fn start_check(self: &Arc<Self>, name: PlainName, options: CheckOptions) -> Result<CheckState> {
        let _turn = self.take_turn();
        if let Some(mirror) = self.mirrors.named(&name) {
            return mirror.volume()?.start_check(options);
        }
        let hosted = self.volumes.get(&name).ok_or(Error::NotFound)?;
        if let Ok(volume) = &hosted.volume {
            return volume.start_check(options);
        }
        let (registry, folder, checks) =
            (Arc::downgrade(self), self.folder_of(&name), Arc::clone(&hosted.checks));
        let spares = self.volumes.spares_for(&name, &hosted);
        hosted.checks.start(options, move |progress| {
            let findings = closed::check(&folder.lock()?, spares, progress)?;
            let reopened = Hosted::open(&folder, checks);
            let outcome = reopened.volume.clone().map(drop);
            registry.upgrade().inspect(|registry| registry.volumes.enter(name, reopened));
            let is_repaired = options.repair && findings.iter().all(|finding| finding.remedy.is_some());
            if is_repaired || options.accepts_loss { outcome.map(|()| findings) } else { Ok(findings) }
        })
    }
}
