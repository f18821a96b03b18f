//! Makes, opens and runs one volume.

use std::io::IoSlice;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use helixfs_protocol::network::Keyed;
use helixfs_protocol::{
    Agent, Error, Fingerprint, GrantId, KeyPair, Owner, Pending, PlainName, Quota, Refusal, Result, Rights,
    Role, Server, Stamp, Terms, Throttle, Token, Usage, ViewId, VolumeId, WriteEpoch,
};
use parking_lot::Mutex;

use crate::agent::{Core, VolumeAgent};
use crate::audit::Audit;
use crate::background::Background;
use crate::disk::{Disk, HostDisk};
use crate::format::{
    Body, Directory, OWNER_GRANT, ROOT, Salt, Secrets, Tree, UNFINISHED_FILE, VOLUME_FILE, keys,
};
use crate::limits::{self, Tuning};
use crate::logger::Logger;
use crate::objects::Inode;
use crate::receipts::Receipts;
use crate::seals::Sealer;
use crate::store::{Store, Transaction};
use crate::{grants, tallies, unfinished};

/// Anyone may write at the top of a new volume, since the token is what keeps others out.
const ROOT_MODE: u32 = 0o777;

/// A volume that is open. It is also a [`Server`] that holds just itself.
pub struct Volume {
    core: Arc<Core>,
    background: Mutex<Option<Background>>,
}

impl Volume {
    /// Opens the volume in a folder, or makes one if the folder is empty or missing.
    pub fn open(folder: &Path) -> Result<Self> {
        let disk = HostDisk::open(folder).map_err(|error| Error::Invalid(error.to_string()))?;
        let volume = Self::open_idle(Arc::new(disk), Tuning::default())?;
        if let Some(name) = folder.file_name().and_then(|name| name.to_str()?.parse::<PlainName>().ok()) {
            volume.core.name.get_or_init(|| name);
        }
        volume.start()
    }

    /// Opens or makes a volume that does no work of its own until [`Volume::start`]. A simulation
    /// calls [`Volume::sync`], [`Volume::checkpoint`] and [`Volume::reclaim`] instead, so that its
    /// seed decides all that happens.
    pub fn open_idle(disk: Arc<dyn Disk>, tuning: Tuning) -> Result<Self> {
        let secrets = read_or_make_secrets(&*disk)?;
        let key = KeyPair::from_seed(&secrets.identity)?;
        let audit = Arc::new(Audit::new(Arc::clone(&disk), key.id()));
        let store = Store::open(disk, Salt(key.id().0), tuning)?;
        let write_epoch = WriteEpoch(helixfs_protocol::random()?);
        store.change(|transaction| prepare(transaction, write_epoch))?;
        store.log.sync()?;
        let core = Core {
            sealer: Sealer::new(key.id(), &secrets.sealing),
            key,
            begun: Default::default(),
            precedence: Default::default(),
            name: Default::default(),
            opens: Default::default(),
            instances: Default::default(),
            uses: Default::default(),
            logger: Logger::new(Arc::clone(&audit)),
            audit,
            is_withdrawn: Default::default(),
            receipts: store.read(Receipts::load)?,
            reclaimer: Default::default(),
            write_epoch,
            refusals: Throttle::new(),
            faults: Throttle::new(),
            store,
        };
        Ok(Self { core: Arc::new(core), background: Mutex::new(None) })
    }

    /// Starts the threads that write, sync, checkpoint and reclaim. They end with the volume.
    pub fn start(self) -> Result<Self> {
        *self.background.lock() = Some(Background::start(&self.core)?);
        Ok(self)
    }

    pub fn key(&self) -> &KeyPair {
        &self.core.key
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
        self.core.reclaim()
    }

    pub fn usage(&self) -> Result<(Usage, Quota)> {
        self.core.store.read(|index| {
            Ok((tallies::usage_below(index, ROOT)?, index.require(&keys::grant(OWNER_GRANT))?.terms.quota))
        })
    }

    /// Stops for good, so that the folder can be deleted. Agents then answer as if it were not here.
    pub(crate) fn withdraw(&self, even_if_used: bool) -> Result<()> {
        // The lock keeps every change out between the look and the flag.
        self.core.store.read(|index| {
            let has_more = index.timeline.pinned.is_some() || unfinished::are_any(index)?;
            if !even_if_used && (has_more || Inode::load(index, ROOT)?.has_entries()) {
                return Err(Error::NotEmpty);
            }
            self.core.is_withdrawn.store(true, SeqCst);
            self.core.store.log.close();
            Ok(())
        })?;
        self.core.instances.held().iter().for_each(|instance| instance.end(Refusal::UnknownVolume.into()));
        drop(self.background.lock().take());
        // Agents may outlive it by a lease, and must not keep its space.
        self.core.store.log.segments.close_all();
        Ok(())
    }
}

impl Server for Volume {
    fn agent(&self, volume: VolumeId) -> Pending<'_, Result<Arc<dyn Agent>>> {
        let agent = if volume == self.core.key.id() {
            Ok(self.new_agent())
        } else {
            Err(Refusal::UnknownVolume.into())
        };
        Box::pin(std::future::ready(agent))
    }
}

impl Keyed for Volume {
    fn key_of(&self, id: Option<Fingerprint>) -> Option<KeyPair> {
        (id == Some(self.core.key.id())).then(|| self.core.key.clone())
    }
}

fn read_or_make_secrets(disk: &dyn Disk) -> Result<Secrets> {
    let names = disk.names()?;
    let has = |wanted: &str| names.iter().any(|name| name == wanted);
    if has(VOLUME_FILE) {
        let file = disk.open(VOLUME_FILE)?;
        let mut bytes = vec![0; file.length()?.min(Secrets::READ_LIMIT) as usize];
        file.read(0, &mut bytes)?;
        return Secrets::decode(&bytes, VOLUME_FILE);
    }
    // The second name is what a file system leaves at its own top.
    if !has(UNFINISHED_FILE) && names.iter().any(|name| name != "lost+found") {
        return Err(Error::Invalid(format!(
            "the folder is not empty and has no file `{VOLUME_FILE}`; restore that file, or choose another folder"
        )));
    }
    let secrets = Secrets::generate()?;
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
fn prepare(transaction: &mut Transaction<'_>, epoch: WriteEpoch) -> Result<()> {
    let survivor = transaction.totals.stamp;
    transaction.totals.stamp = Stamp { epoch, ..survivor };
    if transaction.totals.last_object > 0 {
        // Clients may hold handles to objects that a crash has undone.
        transaction.totals.last_object += limits::SKIPPED_IDS;
        let mut survivors = transaction.get(&keys::survivors())?.unwrap_or_default();
        survivors.push(survivor);
        survivors.drain(..survivors.len().saturating_sub(limits::SURVIVORS));
        return transaction.put(keys::survivors(), &survivors);
    }
    let (body, creator) = (Body::Directory(Directory::default()), ViewId(OWNER_GRANT.0));
    let mut root = Inode::new(transaction, body, ROOT_MODE, Owner::of_this_process(), creator);
    root.names = 1;
    root.save(transaction)?;
    let terms = Terms { history: true, ..Rights::all().into() };
    grants::create(transaction, None, (Tree::Live, ROOT), Role::Share, terms).map(drop)
}
