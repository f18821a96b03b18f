//! A server's folder of volumes, and the requests of the server's own administrator.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};

use helixfs_protocol::network::Keyed;
use helixfs_protocol::op::{Reply, Request};
use helixfs_protocol::{
    Agent, Caller, CheckOptions, CheckState, Error, Fingerprint, GrantId, KeyPair, Mounts, Pending,
    PlainName, Refusal, Result, Server, ServerInfo, Throttle, Token, VolumeId, VolumeInfo,
};
use parking_lot::{Mutex, RwLock};

use crate::checks::Checks;
use crate::disk::{Disk, HostDisk};
use crate::format::{INDEX_FILES, REMOVED_PREFIX, UNFINISHED_FILE, VOLUME_FILES};
use crate::seals::Sealer;
use crate::{Volume, checking, limits, secrets, volume};

/// Holds volumes, each in a subfolder of its name, and has a key of its own.
pub struct Host {
    this: Weak<Self>,
    folder: PathBuf,
    /// Keeps the folder locked. Held across making or removing a volume.
    disk: Mutex<HostDisk>,
    key: KeyPair,
    administrator: Token,
    mounts: OnceLock<Mounts>,
    scratch: OnceLock<Vec<PlainName>>,
    volumes: RwLock<BTreeMap<PlainName, Hosted>>,
    refusals: Throttle,
}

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
}

impl Host {
    /// Opens every volume in a folder. One that will not open stays down, and stops no other.
    pub fn open(folder: &Path) -> Result<Arc<Self>> {
        let disk = HostDisk::open(folder).map_err(|error| Error::Invalid(error.to_string()))?;
        let mut volumes = BTreeMap::new();
        for name in disk.names()? {
            let path = folder.join(&name);
            let mut files = VOLUME_FILES.iter().chain(&INDEX_FILES).chain([&UNFINISHED_FILE]);
            let is_volume = files.any(|file| path.join(file).is_file());
            match name.parse() {
                Ok(name) if is_volume => drop(volumes.insert(name, Hosted::open(&path, Arc::default()))),
                _ if name.starts_with(REMOVED_PREFIX) => fs::remove_dir_all(path)?,
                _ => {}
            }
        }
        require_distinct(&volumes)?;
        let secrets = secrets::read_or_make_for_server(&disk)?;
        let key = KeyPair::from_seed(&secrets.identity)?;
        let seal = Sealer::new(key.id(), &secrets.sealing).administrator();
        Ok(Arc::new_cyclic(|this| Self {
            this: this.clone(),
            folder: folder.to_owned(),
            disk: Mutex::new(disk),
            administrator: Token { volume: key.id(), grant: GrantId(0), seal },
            key,
            mounts: OnceLock::new(),
            scratch: OnceLock::new(),
            volumes: RwLock::new(volumes),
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

    fn enter(&self, name: PlainName, hosted: Hosted) {
        self.configure(&name, &hosted);
        self.volumes.write().insert(name, hosted);
    }

    /// Each volume, or why it is down.
    pub fn volumes(&self) -> BTreeMap<PlainName, Result<Arc<Volume>>> {
        self.volumes.read().iter().map(|(name, hosted)| (name.clone(), hosted.volume.clone())).collect()
    }

    /// It waits for the disk.
    pub fn create(&self, name: &PlainName) -> Result<Arc<Volume>> {
        let _turn = self.disk.lock();
        match self.volumes.read() {
            volumes if volumes.contains_key(name) => return Err(Error::Exists),
            volumes if volumes.len() >= limits::VOLUMES => return Err(Error::too_many("volumes")),
            _ => {}
        }
        let hosted = Hosted::open(&self.folder.join(name.as_str()), Arc::default());
        let volume = hosted.volume.clone()?;
        self.enter(name.clone(), hosted);
        Ok(volume)
    }

    /// The folder is renamed first, so that a crash leaves the volume whole or gone.
    fn remove(&self, name: &PlainName, force: bool) -> Result<()> {
        let disk = self.disk.lock();
        let hosted = self.volumes.read().get(name).cloned().ok_or(Error::NotFound)?;
        match &hosted.volume {
            Ok(volume) => volume.withdraw(force)?,
            Err(_) if hosted.checks.is_running() => {
                return Err(Error::invalid("it is being checked; stop that first"));
            }
            Err(_) if force => {}
            Err(cause) => return Err(cause.clone()),
        }
        self.volumes.write().remove(name);
        let doomed = format!("{REMOVED_PREFIX}{name}");
        disk.rename(name.as_str(), &doomed)?;
        disk.sync_names()?;
        tracing::info!(%name, "removed a volume");
        Ok(fs::remove_dir_all(self.folder.join(doomed))?)
    }

    /// For the server's administrator.
    fn named(&self, caller: &Caller, token: &Token, name: Option<&PlainName>) -> Result<Hosted> {
        self.authorise(caller, token)?;
        name.and_then(|name| self.volumes.read().get(name).cloned()).ok_or(Error::NotFound)
    }

    /// A volume that is down is opened again afterwards.
    fn start_check(&self, name: PlainName, options: CheckOptions) -> Result<CheckState> {
        let _turn = self.disk.lock();
        let hosted = self.volumes.read().get(&name).cloned().ok_or(Error::NotFound)?;
        if let Ok(volume) = &hosted.volume {
            return volume.start_check(options);
        }
        let (host, folder, checks) =
            (self.this.clone(), self.folder.join(name.as_str()), Arc::clone(&hosted.checks));
        hosted.checks.start(options, move |progress| {
            let findings = checking::check_closed(&volume::lock_folder(&folder)?, progress)?;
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

    fn authorise(&self, caller: &Caller, token: &Token) -> Result<()> {
        if *token == self.administrator {
            return Ok(());
        }
        if let Some(total) = self.refusals.record() {
            let client = caller.address.map(tracing::field::display);
            tracing::warn!(client, total, "refused a capability that is not the server's administrator's");
        }
        Err(Error::invalid("only the server's administrator may do this"))
    }

    /// What anyone may know.
    pub fn describe(&self) -> ServerInfo {
        let volumes = self
            .volumes
            .read()
            .iter()
            .filter_map(|(name, hosted)| Some((name.clone(), hosted.id()?)))
            .collect();
        ServerInfo { volumes, mounts: self.mounts.get().cloned().unwrap_or_default(), is_netagent: false }
    }

    fn list(&self) -> Vec<VolumeInfo> {
        let describe = |(name, hosted): (PlainName, Hosted)| VolumeInfo {
            name,
            id: hosted.id(),
            is_scratch: hosted.volume.as_ref().is_ok_and(|volume| volume.is_scratch()),
            state: hosted.volume.and_then(|volume| volume.usage()),
        };
        let volumes = self.volumes.read().clone();
        volumes.into_iter().map(describe).collect()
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
            (Some(Hosted { volume: Ok(volume), .. }), _) => Ok(volume.new_agent()),
            (None, Some(host)) => Ok(host as Arc<dyn Agent>),
            (None, None) if !self.has_unknown_volume() => Err(Refusal::UnknownVolume.into()),
            _ => Err(Error::Unreachable("the volume is down; its server's log says why".into())),
        };
        Box::pin(std::future::ready(agent))
    }
}

impl Keyed for Host {
    fn key_of(&self, id: Option<Fingerprint>) -> Option<KeyPair> {
        match id.filter(|id| *id != self.key.id()).map(|id| self.find(id)) {
            Some(Some(hosted)) => hosted.key,
            Some(None) if !self.has_unknown_volume() => None,
            // To a client that wants a volume, the wrong key says that it is out of reach and not gone.
            _ => Some(self.key.clone()),
        }
    }
}

/// These requests open nothing, so the host is every client's agent.
impl Agent for Host {
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>> {
        Box::pin(async move {
            match request {
                Request::Ping(_) => Ok(Reply::Ping(())),
                Request::DescribeServer(_) => {
                    let info = self.describe();
                    Ok(Reply::DescribeServer(ServerInfo {
                        mounts: info.mounts.as_reached_at(caller.reached_at),
                        ..info
                    }))
                }
                Request::ListVolumes(op) => {
                    self.authorise(caller, &op.token).map(|()| Reply::ListVolumes(self.list()))
                }
                Request::CreateVolume(op) => {
                    self.authorise(caller, &op.token)?;
                    self.on_disk(move |host| host.create(&op.name)?.owner_token())
                        .await
                        .map(Reply::CreateVolume)
                }
                Request::RemoveVolume(op) => {
                    self.authorise(caller, &op.token)?;
                    self.on_disk(move |host| host.remove(&op.name, op.force)).await.map(Reply::RemoveVolume)
                }
                Request::StartCheck(op) => {
                    self.authorise(caller, &op.token)?;
                    let name = op.volume.ok_or(Error::NotFound)?;
                    self.on_disk(move |host| host.start_check(name, op.options)).await.map(Reply::StartCheck)
                }
                Request::GetCheck(op) => {
                    let hosted = self.named(caller, &op.token, op.volume.as_ref())?;
                    Ok(Reply::GetCheck(hosted.checks.latest(op.from)))
                }
                Request::StopCheck(op) => {
                    self.named(caller, &op.token, op.volume.as_ref())?.checks.stop();
                    Ok(Reply::StopCheck(()))
                }
                _ => Err(Refusal::UnknownVolume.into()),
            }
        })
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
