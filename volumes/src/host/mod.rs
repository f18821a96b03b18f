//! A server's folder of volumes and mirrors.

mod administration;
mod failover;
mod registry;
mod rejoining;
mod statistics;
mod volumes;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use administration::Administration;
use failover::Failover;
use helixfs_net::transport::KeyedServer;
use helixfs_store::Tuning;
use helixfs_store::disk::{Folders, HostFolders};
use helixfs_store::format::SERVER_FILES;
use helixfs_wire::{
    Agent, Fingerprint, GrantId, KeyPair, Mounts, Pending, PlainName, Refusal, Result, Server, ServerInfo,
    Token, VolumeId,
};
use registry::Registry;
pub use statistics::{Archived, Condition, Mirrored, Statistics, VolumeStatistics};
use volumes::Hosted;

use crate::access::{Sealer, secrets};
use crate::maintenance::Spares;
use crate::replication::{LocalVolume, Peers};
use crate::volume::Volume;

/// Holds volumes, each in a subfolder of its name, and has a key of its own.
pub struct Host {
    key: KeyPair,
    registry: Arc<Registry>,
    failover: Arc<Failover>,
    administration: Arc<Administration>,
    standby: OnceLock<Vec<PlainName>>,
}

impl Host {
    /// Opens every volume in a folder. One that will not open stays down, and stops no other.
    pub fn open(folder: &Path) -> Result<Arc<Self>> {
        Self::open_on(Arc::new(HostFolders::open(folder)?), Tuning::default())
    }

    pub fn open_on(folders: Arc<dyn Folders>, tuning: Tuning) -> Result<Arc<Self>> {
        let disk = Arc::clone(folders.top());
        secrets::refuse_newer(&*disk, &SERVER_FILES)?;
        let registry = Arc::new(Registry::open(folders, tuning)?);
        let secrets = secrets::read_or_make_for_server(&*disk)?;
        let key = KeyPair::from_seed(&secrets.identity)?;
        let token =
            Token { volume: key.id(), grant: GrantId(0), seal: Sealer::of(&secrets)?.administrator() };
        let failover = Arc::new(Failover::new(Arc::clone(&registry)));
        let administration =
            Arc::new(Administration::new(token, Arc::clone(&registry), Arc::clone(&failover)));
        Ok(Arc::new(Self { key, registry, failover, administration, standby: OnceLock::new() }))
    }

    pub fn key(&self) -> &KeyPair {
        &self.key
    }

    /// Lets its holder make, list and remove volumes. Whoever can open the folder is the administrator.
    pub fn administrator(&self) -> Token {
        self.administration.token
    }

    /// Tells clients where this server's gateway listens. Only the first call counts.
    pub fn advertise(&self, mounts: Mounts) {
        self.administration.advertise(mounts);
    }

    /// As [`Volume::use_for_scratch`], also for volumes of these names that are made later. Only the first call counts.
    pub fn use_for_scratch(&self, names: Vec<PlainName>) {
        self.registry.volumes.use_for_scratch(names);
    }

    /// Names the volumes that are to be mirrored here. Only the first call counts.
    pub fn stand_by_for(&self, names: Vec<PlainName>) {
        self.standby.get_or_init(|| names);
    }

    /// `equip` gets each volume that is opened from now on, before any client does. Only the first call counts.
    pub fn on_open(&self, equip: impl Fn(&PlainName, &Volume) + Send + Sync + 'static) {
        self.registry.volumes.on_open(Box::new(equip));
    }

    /// `note` gets each volume that comes of a promotion, or is set aside after one. Only the first call counts.
    pub fn on_failover(&self, note: impl Fn(&PlainName, &Volume) + Send + Sync + 'static) {
        self.registry.on_install.get_or_init(|| Box::new(note));
    }

    /// `find` says where a volume, open or down, can look for good copies of bad blocks. Only the first call counts.
    pub fn find_spares_with(&self, find: impl Fn(&PlainName, VolumeId) -> Spares + Send + Sync + 'static) {
        self.registry.volumes.find_spares_with(Arc::new(find));
    }

    /// Keeps mirrors following, and has them take over and rejoin, until the future is dropped. Call it before any volume
    /// serves. Only the first call counts.
    pub fn run_replication(&self, peers: Peers) -> impl Future<Output = ()> + use<> {
        self.failover.run(peers)
    }

    /// Makes a volume. It waits for the disk.
    pub fn create(&self, name: &PlainName) -> Result<Arc<Volume>> {
        self.registry.create(name)
    }

    /// Each volume, or why it is down.
    pub fn volumes(&self) -> BTreeMap<PlainName, Result<Arc<Volume>>> {
        self.registry.volumes.all().into_iter().map(|(name, hosted)| (name, hosted.serving())).collect()
    }

    pub fn mirrors(&self) -> Vec<PlainName> {
        self.registry.mirrors.list().iter().map(|mirror| mirror.name.clone()).collect()
    }

    /// Whether mounts here are served by a mirror. Those of an old primary go on to its successor instead.
    pub fn mounts_mirror_of(&self, id: VolumeId) -> bool {
        self.registry.mirrors.of(id).is_some_and(|mirror| !mirror.assignment.was_primary())
    }

    /// Whether it holds no volume and no mirror, and none has gone from it to another server.
    pub fn is_new(&self) -> bool {
        let Registry { volumes, mirrors, .. } = &*self.registry;
        volumes.count() + mirrors.count() == 0 && !volumes.has_successors()
    }

    /// Whether another server is the primary of the volume of this name, or is about to be.
    pub fn is_elsewhere(&self, name: &PlainName) -> bool {
        let Registry { volumes, mirrors, .. } = &*self.registry;
        let is_mirrored =
            || mirrors.get(name).is_some() || self.standby.get().is_some_and(|all| all.contains(name));
        volumes.get(name).map_or_else(is_mirrored, |hosted| hosted.has_given_up())
    }

    pub fn is_primary_of(&self, id: VolumeId) -> bool {
        self.registry.volumes.any(|hosted| hosted.id() == Some(id) && hosted.serving().is_ok())
    }

    /// The address of the server that a volume has moved to, if that is known.
    pub fn successor_of(&self, id: VolumeId) -> Option<String> {
        match self.registry.mirrors.of(id) {
            Some(mirror) => mirror.assignment.config().primary,
            None => self.registry.volumes.successor(id)?.address,
        }
    }

    /// An agent for this server's own gateway, which also serves its mirrors.
    pub fn mounting_agent(&self, id: VolumeId) -> Result<Arc<dyn Agent>> {
        match (self.registry.volumes.find(id), self.registry.mirrors.of(id)) {
            (_, Some(mirror)) if !mirror.assignment.was_primary() => {
                mirror.volume().map(|volume| volume.new_agent())
            }
            (Some(hosted), _) if hosted.volume.is_ok() => hosted.serving().map(|volume| volume.new_agent()),
            _ => Err(self.registry.absence(id)),
        }
    }

    /// What anyone may know of this server.
    pub fn describe(&self) -> ServerInfo {
        self.administration.describe()
    }

    /// How each volume and mirror is doing, in the order of their names. It waits for none of them.
    pub fn statistics(&self) -> Vec<Statistics> {
        statistics::of_all(&self.registry)
    }

    /// How many capabilities it has refused as not its administrator's.
    pub fn refusals(&self) -> u64 {
        self.administration.refusals()
    }
}

impl Server for Host {
    fn agent(&self, id: VolumeId) -> Pending<'_, Result<Arc<dyn Agent>>> {
        let agent = match self.registry.volumes.find(id) {
            Some(Hosted { volume: Ok(it), .. }) if !it.replication().role().has_left() => Ok(it.new_agent()),
            None if id == self.key.id() => Ok(Arc::clone(&self.administration) as Arc<dyn Agent>),
            _ => Err(self.registry.absence(id)),
        };
        Box::pin(std::future::ready(agent))
    }
}

impl KeyedServer for Host {
    fn key_of(&self, id: Option<Fingerprint>) -> Option<KeyPair> {
        match id.filter(|id| *id != self.key.id()).map(|id| (id, self.registry.volumes.find(id))) {
            Some((_, Some(hosted))) if !hosted.has_left() => hosted.key,
            Some((id, None)) if self.registry.absence(id) == Refusal::UnknownVolume.into() => None,
            // To a client that wants a volume, the wrong key says that it is out of reach and not gone.
            _ => Some(self.key.clone()),
        }
    }
}
