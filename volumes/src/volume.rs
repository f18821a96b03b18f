//! Makes, opens and runs one volume.

use std::io::IoSlice;
use std::path::Path;
use std::sync::Arc;

use helixfs_protocol::op::WriteEpoch;
use helixfs_protocol::{
    Agent, Error, GrantId, Owner, Pending, Refusal, Result, Rights, Server, Throttle, Token, VolumeId,
    VolumeKey,
};

use crate::agent::{Core, VolumeAgent};
use crate::background::Background;
use crate::disk::{Disk, HostDisk};
use crate::format::{Body, Directory, OWNER_GRANT, ROOT, Salt, Secrets, UNFINISHED_FILE, VOLUME_FILE, keys};
use crate::grants;
use crate::limits::{self, Tuning};
use crate::objects::Inode;
use crate::receipts::Receipts;
use crate::seals::{self, Sealer};
use crate::store::{Store, Transaction};

/// Anyone may write at the top of a new volume, since the token is what keeps others out.
const ROOT_MODE: u32 = 0o777;

/// A volume that is open. It is also a [`Server`] that holds just itself.
pub struct Volume {
    core: Arc<Core>,
    key: VolumeKey,
    background: Option<Background>,
}

impl Volume {
    /// Opens the volume in a folder, or makes one if the folder is empty or missing.
    pub fn open(folder: &Path) -> Result<Self> {
        let disk = HostDisk::open(folder).map_err(|error| Error::Invalid(error.to_string()))?;
        Self::open_idle(Arc::new(disk), Tuning::default())?.start()
    }

    /// Opens or makes a volume that does no work of its own until [`Volume::start`]. A simulation
    /// calls [`Volume::sync`], [`Volume::checkpoint`] and [`Volume::reclaim`] instead, so that its
    /// seed decides all that happens.
    pub fn open_idle(disk: Arc<dyn Disk>, tuning: Tuning) -> Result<Self> {
        let secrets = read_or_make_secrets(&*disk)?;
        let key = VolumeKey::from_seed(&secrets.identity)?;
        let store = Store::open(disk, Salt(key.id().0), tuning)?;
        store.change(prepare)?;
        store.log.sync()?;
        let core = Core {
            sealer: Sealer::new(key.id(), &secrets.sealing),
            opens: Default::default(),
            receipts: store.read(Receipts::load)?,
            reclaimer: Default::default(),
            write_epoch: WriteEpoch(seals::random()?),
            refusals: Throttle::new(),
            faults: Throttle::new(),
            store,
        };
        Ok(Self { core: Arc::new(core), key, background: None })
    }

    /// Starts the threads that write, sync, checkpoint and reclaim. They end with the volume.
    pub fn start(mut self) -> Result<Self> {
        self.background = Some(Background::start(&self.core)?);
        Ok(self)
    }

    pub fn key(&self) -> &VolumeKey {
        &self.key
    }

    /// The capability from which all others descend. Whoever can open the folder is the owner.
    pub fn owner_token(&self) -> Result<Token> {
        self.token(OWNER_GRANT)
    }

    /// The token of any grant, which no request can ask for.
    pub fn token(&self, id: GrantId) -> Result<Token> {
        let grant = self.core.store.read(|index| index.get(&keys::grant(id)))?.ok_or(Error::NotFound)?;
        Ok(self.core.sealer.token(id, &grant))
    }

    pub fn new_agent(&self) -> Arc<dyn Agent> {
        Arc::new(VolumeAgent::new(Arc::clone(&self.core)))
    }

    /// How many capabilities have been refused since the volume was opened.
    pub fn refusals(&self) -> u64 {
        self.core.refusals.count()
    }

    /// Makes all changes so far stable, and moves the high-water mark past them.
    pub fn sync(&self) -> Result<()> {
        self.core.store.log.sync()?;
        self.core.store.log.raise_mark()
    }

    pub fn checkpoint(&self) -> Result<()> {
        self.core.store.checkpoint()
    }

    /// Does one round of reclaiming space, and says whether another would find more to do.
    pub fn reclaim(&self) -> bool {
        self.core.reclaimer.round(&self.core.store, &self.core.opens)
    }
}

impl Server for Volume {
    fn agent(&self, volume: VolumeId) -> Pending<'_, Result<Arc<dyn Agent>>> {
        let agent =
            if volume == self.key.id() { Ok(self.new_agent()) } else { Err(Refusal::UnknownVolume.into()) };
        Box::pin(std::future::ready(agent))
    }
}

fn read_or_make_secrets(disk: &dyn Disk) -> Result<Secrets> {
    let names = disk.names()?;
    let has = |wanted: &str| names.iter().any(|name| name == wanted);
    if has(VOLUME_FILE) {
        let file = disk.open(VOLUME_FILE)?;
        let mut bytes = vec![0; file.length()?.min(16 * Secrets::LENGTH as u64) as usize];
        file.read(0, &mut bytes)?;
        return Secrets::decode(&bytes);
    }
    // The second name is what a file system leaves at its own top.
    if !has(UNFINISHED_FILE) && names.iter().any(|name| name != "lost+found") {
        return Err(Error::Invalid(format!(
            "the folder is not empty and has no file `{VOLUME_FILE}`; restore that file, or choose another folder"
        )));
    }
    let secrets = Secrets { identity: seals::random()?, sealing: seals::random()? };
    let file = disk.create(UNFINISHED_FILE)?;
    file.write(0, &mut [IoSlice::new(&secrets.encode())])?;
    file.sync()?;
    disk.sync_names()?;
    Store::create(disk)?;
    disk.sync_names()?;
    disk.rename(UNFINISHED_FILE, VOLUME_FILE)?;
    disk.sync_names()?;
    Ok(secrets)
}

/// The first transaction after a start.
fn prepare(transaction: &mut Transaction<'_>) -> Result<()> {
    if transaction.totals.last_object > 0 {
        // Clients may hold handles to objects that a crash has undone.
        transaction.totals.last_object += limits::SKIPPED_IDS;
        return Ok(());
    }
    let owner = Owner { uid: rustix::process::getuid().as_raw(), gid: rustix::process::getgid().as_raw() };
    let mut root =
        Inode::new(transaction, Body::Directory(Directory::default()), ROOT_MODE, owner, OWNER_GRANT);
    root.names = 1;
    root.save(transaction)?;
    grants::create(transaction, None, ROOT, Rights::all().into()).map(drop)
}
