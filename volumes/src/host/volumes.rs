//! The table of a server's volumes, open or down, and of those that have moved to another server.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use helixfs_store::format::Successor;
use helixfs_wire::{Error, KeyPair, PlainName, Result, VolumeId};
use parking_lot::RwLock;

use crate::maintenance::{Checks, Spares};
use crate::replication::{Folder, LocalVolume, moved_away};
use crate::volume::Volume;

#[derive(Clone)]
pub struct Hosted {
    /// Known even if the volume will not open, so that its clients hear that it is down, and wait.
    pub key: Option<KeyPair>,
    pub volume: Result<Arc<Volume>>,
    /// Kept here because a volume that is down can be checked too.
    pub checks: Arc<Checks>,
}

impl Hosted {
    pub fn open(folder: &Folder, checks: Arc<Checks>) -> Self {
        let volume = folder.lock().and_then(|disk| Volume::open_on(disk, folder.tuning, Arc::clone(&checks)));
        Self { volume: volume.map(Arc::new), key: folder.key(), checks }
    }

    pub fn id(&self) -> Option<VolumeId> {
        self.key.as_ref().map(KeyPair::id)
    }

    /// Fails for a volume that is being handed over, which is open for its successor alone.
    pub fn serving(&self) -> Result<Arc<Volume>> {
        let volume = self.volume.clone()?;
        if volume.replication().role().has_stepped_down() { Err(moved_away()) } else { Ok(volume) }
    }

    pub fn has_given_up(&self) -> bool {
        self.serving().err() == Some(moved_away())
    }

    pub fn has_left(&self) -> bool {
        self.volume.as_ref().map_or_else(|it| *it == moved_away(), |it| it.replication().role().has_left())
    }
}

pub type Equip = Box<dyn Fn(&PlainName, &Volume) + Send + Sync>;
type FindSpares = Arc<dyn Fn(&PlainName, VolumeId) -> Spares + Send + Sync>;

#[derive(Default)]
pub struct VolumeTable {
    by_name: RwLock<BTreeMap<PlainName, Hosted>>,
    successors: RwLock<BTreeMap<VolumeId, Successor>>,
    /// These four are applied to each volume as it enters.
    scratch: OnceLock<Vec<PlainName>>,
    equip: OnceLock<Equip>,
    find_spares: OnceLock<FindSpares>,
    has_arbiter: AtomicBool,
}

impl VolumeTable {
    pub fn use_for_scratch(&self, names: Vec<PlainName>) {
        let scratch = self.scratch.get_or_init(|| names).iter().filter_map(|name| self.get(name));
        scratch.flat_map(|hosted| hosted.volume).for_each(|volume| volume.use_for_scratch());
    }

    pub fn on_open(&self, equip: Equip) {
        self.equip.get_or_init(|| equip);
    }

    pub fn find_spares_with(&self, find: FindSpares) {
        if self.find_spares.set(find).is_ok() {
            self.all().iter().for_each(|(name, hosted)| self.add_spares(name, hosted));
        }
    }

    pub fn spares_for(&self, name: &PlainName, hosted: &Hosted) -> Spares {
        self.find_spares.get().zip(hosted.id()).map(|(find, id)| find(name, id)).unwrap_or_default()
    }

    fn add_spares(&self, name: &PlainName, hosted: &Hosted) {
        if let (Ok(volume), Some(find)) = (&hosted.volume, self.find_spares.get()) {
            let (find, name, id) = (Arc::clone(find), name.clone(), volume.id());
            volume.maintenance().healer().add_finder(Box::new(move || find(&name, id)));
        }
    }

    pub fn use_arbiter(&self) {
        self.has_arbiter.store(true, SeqCst);
        self.primaries().iter().for_each(|volume| volume.replication().use_arbiter(volume.store()));
    }

    pub fn enter(&self, name: PlainName, hosted: Hosted) {
        if let Ok(volume) = &hosted.volume {
            if self.scratch.get().is_some_and(|names| names.contains(&name)) {
                volume.use_for_scratch();
            }
            if self.has_arbiter.load(SeqCst) {
                volume.replication().use_arbiter(volume.store());
            }
            self.equip.get().inspect(|equip| equip(&name, volume));
        }
        self.add_spares(&name, &hosted);
        self.by_name.write().insert(name, hosted);
    }

    pub fn remove(&self, name: &PlainName) {
        self.by_name.write().remove(name);
    }

    pub fn count(&self) -> usize {
        self.by_name.read().len()
    }

    pub fn all(&self) -> BTreeMap<PlainName, Hosted> {
        self.by_name.read().clone()
    }

    /// The open volumes that no other server has taken over.
    pub fn primaries(&self) -> Vec<Arc<Volume>> {
        self.by_name.read().values().filter(|it| !it.has_left()).flat_map(|it| it.volume.clone()).collect()
    }

    pub fn any(&self, matches: impl Fn(&Hosted) -> bool) -> bool {
        self.by_name.read().values().any(matches)
    }

    pub fn get(&self, name: &PlainName) -> Option<Hosted> {
        self.by_name.read().get(name).cloned()
    }

    pub fn find(&self, id: VolumeId) -> Option<Hosted> {
        self.by_name.read().values().find(|hosted| hosted.id() == Some(id)).cloned()
    }

    pub fn has_successors(&self) -> bool {
        !self.successors.read().is_empty()
    }

    pub fn successor(&self, id: VolumeId) -> Option<Successor> {
        match self.find(id).map(|hosted| hosted.volume) {
            Some(Ok(volume)) => volume.replication().role().successor(),
            _ => self.recorded_successor(id),
        }
    }

    pub fn recorded_successors(&self) -> BTreeMap<VolumeId, Successor> {
        self.successors.read().clone()
    }

    pub fn recorded_successor(&self, id: VolumeId) -> Option<Successor> {
        self.successors.read().get(&id).cloned()
    }

    pub fn set_successor(&self, id: VolumeId, successor: Successor) {
        self.successors.write().insert(id, successor);
    }

    /// Closes the volumes that another server has taken over.
    pub fn close_moved(&self) {
        for (name, hosted) in self.all().into_iter().filter(|(_, hosted)| hosted.has_left()) {
            let Ok(volume) = &hosted.volume else { continue };
            self.set_successor(volume.id(), volume.replication().role().successor().unwrap_or_default());
            volume.leave();
            tracing::warn!(volume = %name, "another server has taken the volume over");
            self.enter(name, Hosted { volume: Err(moved_away()), ..hosted });
        }
    }

    /// A copy of a volume's folder has its id, and clients could not tell which of the two they reach.
    pub fn require_distinct(&self) -> Result<()> {
        let mut names = BTreeMap::new();
        for (name, id) in self.by_name.read().iter().filter_map(|(name, hosted)| Some((name, hosted.id()?))) {
            if let Some(other) = names.insert(id, name.clone()) {
                return Err(Error::Invalid(format!(
                    "`{other}` and `{name}` are copies of one volume; move one away"
                )));
            }
        }
        Ok(())
    }
}
