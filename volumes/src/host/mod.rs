//! A server's folder of volumes and mirrors.

mod mirrors;
mod requests;
mod resuming;
mod statistics;
mod terms;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};

use helixfs_net::transport::KeyedServer;
use helixfs_store::disk::{Disk, HostDisk};
use helixfs_store::format::{
    INDEX_FILES, MIRROR_PREFIX, MOVED_PREFIX, REMOVED_PREFIX, SERVER_FILES, SUCCESSOR_FILE, Successor,
    UNFINISHED_FILE, VOLUME_FILES,
};
use helixfs_wire::{
    Agent, CheckOptions, CheckState, Error, Fingerprint, GrantId, KeyPair, Mounts, Pending, PlainName,
    Refusal, Result, Server, ServerInfo, Throttle, Token, VolumeId,
};
use parking_lot::{Mutex, RwLock};
pub use statistics::{Archived, Condition, Figures, Mirrored, Statistics};

use crate::check::progress::Checks;
use crate::check::steps;
use crate::identity::seals::Sealer;
use crate::identity::{notes, secrets, station};
use crate::mirror::{Mirror, Peers};
use crate::{Volume, limits, volume};

/// Holds volumes, each in a subfolder of its name, and has a key of its own.
pub struct Host {
    this: Weak<Self>,
    folder: PathBuf,
    /// Keeps the folder locked.
    disk: Arc<HostDisk>,
    /// Held across making or removing a volume or a mirror.
    turn: Mutex<()>,
    key: KeyPair,
    administrator: Token,
    mounts: OnceLock<Mounts>,
    scratch: OnceLock<Vec<PlainName>>,
    equip: OnceLock<Equip>,
    peers: OnceLock<Arc<Peers>>,
    volumes: RwLock<BTreeMap<PlainName, Hosted>>,
    /// One that has become the primary is among the volumes too.
    mirrors: RwLock<BTreeMap<PlainName, Arc<Mirror>>>,
    /// The volumes that have gone to another server.
    successors: RwLock<BTreeMap<VolumeId, Successor>>,
    refusals: Throttle,
}

type Equip = Box<dyn Fn(&PlainName, &Volume) + Send + Sync>;

#[derive(Clone)]
struct Hosted {
    /// Known even if the volume will not open, so that its clients hear that it is down, and wait.
    key: Option<KeyPair>,
    volume: Result<Arc<Volume>>,
    /// They outlast the volume's being down.
    checks: Arc<Checks>,
}

impl Hosted {
    fn open(folder: &Path, checks: Arc<Checks>) -> Self {
        let volume = Volume::open_folder(folder, Arc::clone(&checks)).map(Arc::new);
        Self { volume, key: secrets::key_in(folder), checks }
    }

    fn id(&self) -> Option<VolumeId> {
        self.key.as_ref().map(KeyPair::id)
    }

    /// One that is being handed over is open for its successor alone.
    fn serving(&self) -> Result<Arc<Volume>> {
        self.volume
            .clone()
            .and_then(|it| if it.core.station.is_yielded() { Err(station::elsewhere()) } else { Ok(it) })
    }

    fn has_left(&self) -> bool {
        self.volume
            .as_ref()
            .map_or_else(|cause| *cause == station::elsewhere(), |volume| volume.core.station.has_left())
    }
}

impl Host {
    /// Opens every volume in a folder. One that will not open stays down, and stops no other.
    pub fn open(folder: &Path) -> Result<Arc<Self>> {
        let disk = Arc::new(HostDisk::open(folder).map_err(|error| Error::Invalid(error.to_string()))?);
        secrets::refuse_newer(&*disk, &SERVER_FILES)?;
        let (names, mut volumes, mut successors) = (disk.names()?, BTreeMap::new(), BTreeMap::new());
        let mirrors = mirrors::open_all(folder, &disk, &names);
        for name in names {
            let path = folder.join(&name);
            let mut files = VOLUME_FILES.iter().chain(&INDEX_FILES).chain([&UNFINISHED_FILE]);
            let is_volume = files.any(|file| path.join(file).is_file());
            if let Some(id) = name.strip_prefix(MOVED_PREFIX).and_then(|id| id.parse().ok()) {
                successors.entry(id).or_insert(notes::read(&*disk, &name).ok().flatten().unwrap_or_default());
            }
            match name.parse() {
                Ok(name) if is_volume && mirrors.get(&name).is_none_or(|mirror| mirror.has_succeeded()) => {
                    let hosted = Hosted::open(&path, Arc::default());
                    if let Some(id) = hosted.id().filter(|_| hosted.has_left()) {
                        let noted = notes::read(&*volume::lock_folder(&path)?, SUCCESSOR_FILE)?;
                        successors.insert(id, noted.unwrap_or_default());
                    }
                    volumes.insert(name, hosted);
                }
                _ if name.starts_with(REMOVED_PREFIX) => fs::remove_dir_all(path)?,
                _ => {}
            }
        }
        require_distinct(&volumes)?;
        let secrets = secrets::read_or_make_for_server(&*disk)?;
        let key = KeyPair::from_seed(&secrets.identity)?;
        let seal = Sealer::of(&secrets)?.administrator();
        Ok(Arc::new_cyclic(|this| Self {
            this: this.clone(),
            folder: folder.to_owned(),
            disk,
            turn: Mutex::default(),
            administrator: Token { volume: key.id(), grant: GrantId(0), seal },
            key,
            mounts: OnceLock::new(),
            scratch: OnceLock::new(),
            equip: OnceLock::new(),
            peers: OnceLock::new(),
            volumes: RwLock::new(volumes),
            mirrors: RwLock::new(mirrors),
            successors: RwLock::new(successors),
            refusals: Throttle::new(),
        }))
    }

    pub fn key(&self) -> &KeyPair {
        &self.key
    }

    /// Lets its holder make, list and remove volumes. Whoever can open the folder is the administrator.
    pub fn administrator(&self) -> Token {
        self.administrator
    }

    /// Tells clients where this server's gateway listens. Only the first call counts.
    pub fn advertise(&self, mounts: Mounts) {
        self.mounts.get_or_init(|| mounts);
    }

    /// As [`Volume::use_for_scratch`], also for those of these names that are made later. Only the first call counts.
    pub fn use_for_scratch(&self, names: Vec<PlainName>) {
        self.scratch.get_or_init(|| names);
        let volumes = self.volumes.read().clone();
        volumes.into_iter().for_each(|(name, hosted)| self.configure(&name, &hosted));
    }

    fn configure(&self, name: &PlainName, hosted: &Hosted) {
        if self.scratch.get().is_some_and(|names| names.contains(name)) {
            hosted.volume.iter().for_each(|volume| volume.use_for_scratch());
        }
    }

    /// `equip` gets each volume that is opened from now on, before any client does. Only the first call counts.
    pub fn equip_with(&self, equip: impl Fn(&PlainName, &Volume) + Send + Sync + 'static) {
        self.equip.get_or_init(|| Box::new(equip));
    }

    fn enter(&self, name: PlainName, hosted: Hosted) {
        self.configure(&name, &hosted);
        if let Ok(volume) = &hosted.volume {
            self.fence(volume);
            self.equip.get().inspect(|equip| equip(&name, volume));
        }
        self.volumes.write().insert(name, hosted);
    }

    /// Each volume, or why it is down.
    pub fn volumes(&self) -> BTreeMap<PlainName, Result<Arc<Volume>>> {
        self.volumes.read().iter().map(|(name, hosted)| (name.clone(), hosted.serving())).collect()
    }

    /// Whether it holds no volume and no mirror, and none has gone from it to another server.
    pub fn is_new(&self) -> bool {
        self.volumes.read().is_empty() && self.mirrors.read().is_empty() && self.successors.read().is_empty()
    }

    /// Whether the volume of this name is another server's now, or is about to be.
    pub fn has_given_up(&self, name: &PlainName) -> bool {
        self.volumes
            .read()
            .get(name)
            .is_some_and(|hosted| hosted.serving().err() == Some(station::elsewhere()))
    }

    pub fn is_primary_of(&self, id: VolumeId) -> bool {
        self.volumes.read().values().any(|hosted| hosted.id() == Some(id) && hosted.serving().is_ok())
    }

    /// Where a volume has gone from here, if that is known.
    pub fn successor_of(&self, id: VolumeId) -> Option<String> {
        self.successor(id)?.address
    }

    fn successor(&self, id: VolumeId) -> Option<Successor> {
        match self.find(id).map(|hosted| hosted.volume) {
            Some(Ok(volume)) => volume.core.station.successor(),
            _ => self.successors.read().get(&id).cloned(),
        }
    }

    /// For this server's own gateway, which also serves its mirrors.
    pub fn mounting_agent(&self, id: VolumeId) -> Result<Arc<dyn Agent>> {
        match (self.find(id), self.mirror_of(id)) {
            (_, Some(mirror)) => mirror.volume().map(|volume| volume.new_agent()),
            (Some(hosted), _) if hosted.volume.is_ok() => hosted.serving().map(|volume| volume.new_agent()),
            _ => Err(self.absence(id)),
        }
    }

    fn absence(&self, id: VolumeId) -> Error {
        match self.find(id) {
            Some(hosted) if hosted.has_left() => station::elsewhere(),
            None if self.mirror_of(id).is_some() => {
                Error::Unreachable("this server has only a mirror of it".into())
            }
            None if self.successors.read().contains_key(&id) => station::elsewhere(),
            None if !self.has_unknown_volume() => Refusal::UnknownVolume.into(),
            _ => Error::Unreachable("the volume is down; its server's log says why".into()),
        }
    }

    fn require_room_for(&self, name: &PlainName) -> Result<()> {
        let (volumes, mirrors) = (self.volumes.read(), self.mirrors.read());
        if volumes.contains_key(name) || mirrors.contains_key(name) {
            return Err(Error::Exists);
        }
        if volumes.len() + mirrors.len() < limits::VOLUMES { Ok(()) } else { Err(Error::too_many("volumes")) }
    }

    /// It waits for the disk.
    pub fn create(&self, name: &PlainName) -> Result<Arc<Volume>> {
        let _turn = self.turn.lock();
        self.require_room_for(name)?;
        let hosted = Hosted::open(&self.folder.join(name.as_str()), Arc::default());
        let volume = hosted.volume.clone()?;
        self.enter(name.clone(), hosted);
        Ok(volume)
    }

    fn remove(&self, name: &PlainName, force: bool) -> Result<()> {
        self.close_those_gone();
        let _turn = self.turn.lock();
        let hosted = self.volumes.read().get(name).cloned();
        match hosted.as_ref().map(|hosted| (&hosted.volume, &hosted.checks)) {
            Some((Ok(volume), _)) => volume.withdraw(force)?,
            Some((Err(_), checks)) if checks.is_running() => {
                return Err(Error::invalid("it is being checked; stop that first"));
            }
            None if !self.mirrors.read().contains_key(name) => return Err(Error::NotFound),
            _ if force => {}
            None => return Err(Error::NotEmpty),
            Some((Err(cause), _)) => return Err(cause.clone()),
        }
        if let Some(id) = hosted.filter(Hosted::has_left).and_then(|hosted| hosted.id()) {
            // Mounts through this server's gateway go on, and need it after a restart too.
            let successor =
                Successor { address: self.successor_of(id), has_taken_over: true, has_all: false };
            notes::write(&*self.disk, &format!("{MOVED_PREFIX}{id}"), &successor)?;
            self.successors.write().insert(id, successor);
        }
        self.delete(name).inspect(|()| tracing::info!(%name, "removed a volume"))
    }

    /// The folder is renamed first, so that a crash leaves it whole or gone.
    fn delete(&self, name: &PlainName) -> Result<()> {
        let mirror = self.mirrors.write().remove(name);
        mirror.inspect(|mirror| mirror.dismiss());
        self.volumes.write().remove(name);
        let (doomed, exists) = (format!("{REMOVED_PREFIX}{name}"), self.folder.join(name.as_str()).exists());
        if exists {
            self.disk.rename(name.as_str(), &doomed).and_then(|()| self.disk.sync_names())?;
        }
        notes::remove(&*self.disk, &format!("{MIRROR_PREFIX}{name}"))?;
        if exists { Ok(fs::remove_dir_all(self.folder.join(doomed))?) } else { Ok(()) }
    }

    /// A volume that is down is opened again afterwards.
    fn start_check(&self, name: PlainName, options: CheckOptions) -> Result<CheckState> {
        let _turn = self.turn.lock();
        if let Some(mirror) = self.mirror_named(&name) {
            return mirror.volume()?.start_check(options);
        }
        let hosted = self.volumes.read().get(&name).cloned().ok_or(Error::NotFound)?;
        if let Ok(volume) = &hosted.volume {
            return volume.start_check(options);
        }
        let (host, folder, checks) =
            (self.this.clone(), self.folder.join(name.as_str()), Arc::clone(&hosted.checks));
        hosted.checks.start(options, move |progress| {
            let findings = steps::check_closed(&volume::lock_folder(&folder)?, progress)?;
            let reopened = Hosted::open(&folder, checks);
            let outcome = reopened.volume.clone().map(drop);
            if let Some(host) = host.upgrade() {
                host.enter(name, reopened);
            }
            if options.repair { outcome.map(|()| findings) } else { Ok(findings) }
        })
    }

    fn find(&self, id: VolumeId) -> Option<Hosted> {
        self.volumes.read().values().find(|hosted| hosted.id() == Some(id)).cloned()
    }

    /// Whether a volume's key cannot be read. No id is then known not to be here.
    fn has_unknown_volume(&self) -> bool {
        self.volumes.read().values().any(|hosted| hosted.key.is_none())
    }

    /// What anyone may know.
    pub fn describe(&self) -> ServerInfo {
        let volumes = self
            .volumes
            .read()
            .iter()
            .filter(|(_, hosted)| !hosted.has_left())
            .filter_map(|(name, hosted)| Some((name.clone(), hosted.id()?)))
            .collect();
        ServerInfo {
            volumes,
            mounts: self.mounts.get().cloned().unwrap_or_default(),
            is_netagent: false,
            non_exhaustive: (),
        }
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let stopping = || Error::Unreachable("the server is stopping".into());
        let host = self.this.upgrade().ok_or_else(stopping)?;
        tokio::task::spawn_blocking(move || work(&host)).await.map_err(|_| stopping())?
    }
}

impl Server for Host {
    fn agent(&self, id: VolumeId) -> Pending<'_, Result<Arc<dyn Agent>>> {
        let agent = match (self.find(id), self.this.upgrade().filter(|_| id == self.key.id())) {
            (Some(Hosted { volume: Ok(volume), .. }), _) if !volume.core.station.has_left() => {
                Ok(volume.new_agent())
            }
            (None, Some(host)) => Ok(host as Arc<dyn Agent>),
            _ => Err(self.absence(id)),
        };
        Box::pin(std::future::ready(agent))
    }
}

impl KeyedServer for Host {
    fn key_of(&self, id: Option<Fingerprint>) -> Option<KeyPair> {
        match id.filter(|id| *id != self.key.id()).map(|id| (id, self.find(id))) {
            Some((_, Some(hosted)))
                if !hosted.has_left() && !hosted.volume.as_ref().is_ok_and(|it| it.lacks_lease()) =>
            {
                hosted.key
            }
            Some((id, None)) if self.absence(id) == Refusal::UnknownVolume.into() => None,
            // To a client that wants a volume, the wrong key says that it is out of reach and not gone.
            _ => Some(self.key.clone()),
        }
    }
}

/// A copy of a volume's folder has its id, and clients could not tell which of the two they reach.
fn require_distinct(volumes: &BTreeMap<PlainName, Hosted>) -> Result<()> {
    let mut names = BTreeMap::new();
    for (name, id) in volumes.iter().filter_map(|(name, hosted)| Some((name, hosted.id()?))) {
        if let Some(other) = names.insert(id, name) {
            return Err(Error::Invalid(format!(
                "`{other}` and `{name}` are copies of one volume; move one away"
            )));
        }
    }
    Ok(())
}
