//! Makes, opens and runs one volume.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::SystemTime;

use helixfs_protocol::network::Keyed;
use helixfs_protocol::{
    Agent, CheckOptions, CheckState, Error, Finding, Fingerprint, GrantId, KeyPair, Owner, Pending,
    PlainName, Quota, Refusal, Result, Server, Stamp, Throttle, Token, Usage, ViewId, VolumeId, WriteEpoch,
};
use parking_lot::Mutex;

use crate::agent::{Core, VolumeAgent};
use crate::ailments::Ailments;
use crate::audit::Audit;
use crate::background::Background;
use crate::checks::Checks;
use crate::disk::{self, Disk, HostDisk};
use crate::followers::Followers;
use crate::format::{
    Body, CHECKED_FILE, Directory, OWNER_GRANT, ROOT, SUCCESSOR_FILE, Secrets, Successor, VOLUME_FILES, keys,
};
use crate::healing::{Healer, Spare};
use crate::limits::{self, Tuning};
use crate::logger::Logger;
use crate::objects::Inode;
use crate::opens::Opens;
use crate::receipts::Receipts;
use crate::seals::Sealer;
use crate::station::{self, Station};
use crate::store::{Store, Transaction, following, runs};
use crate::tenants::Tenants;
use crate::tier::Archive;
use crate::{checking, grants, notes, secrets, tallies, unfinished};

/// Anyone may write at the top of a new volume, since the token is what keeps others out.
const ROOT_MODE: u32 = 0o777;
const CHECKED_LENGTH: u64 = 64;

/// A volume that is open. It is also a [`Server`] that holds just itself.
pub struct Volume {
    pub(crate) core: Arc<Core>,
    background: Mutex<Option<Background>>,
}

impl Volume {
    /// Opens the volume in a folder, or makes one if the folder is empty or missing.
    pub fn open(folder: &Path) -> Result<Self> {
        Self::open_folder(folder, Arc::default())
    }

    pub(crate) fn open_folder(folder: &Path, checks: Arc<Checks>) -> Result<Self> {
        let volume = Self::open_with(lock_folder(folder)?, Tuning::default(), checks)?;
        if let Some(name) = folder.file_name().and_then(|name| name.to_str()?.parse::<PlainName>().ok()) {
            volume.core.name.get_or_init(|| name);
        }
        volume.start()
    }

    /// Opens or makes a volume that does no work of its own until [`Volume::start`]. A simulation
    /// calls [`Volume::sync`], [`Volume::checkpoint`] and [`Volume::reclaim`] instead, so that its
    /// seed decides all that happens.
    pub fn open_idle(disk: Arc<dyn Disk>, tuning: Tuning) -> Result<Self> {
        Self::open_with(disk, tuning, Arc::default())
    }

    fn open_with(disk: Arc<dyn Disk>, tuning: Tuning, checks: Arc<Checks>) -> Result<Self> {
        let successor = notes::read::<Successor>(&*disk, SUCCESSOR_FILE)?;
        if successor.as_ref().is_some_and(|successor| successor.has_taken_over) {
            return Err(station::elsewhere());
        }
        let (secrets, ailments) = (secrets::read_or_make(&*disk)?, Ailments::new(disk.label()));
        let opened = match open_store(&disk, &secrets, tuning) {
            Err(Error::Inconsistent(_)) => {
                ailments.add(&checking::mend_closed(&disk)?);
                open_store(&disk, &secrets, tuning)
            }
            opened => opened,
        }?;
        let volume = Self::assemble(disk, secrets, opened, ailments, checks)?;
        successor
            .map_or(Ok(()), |next| volume.core.station.give_way(&volume.core.store, next))
            .map(|()| volume)
    }

    /// It serves reads while it has a lease, and takes changes only from its primary.
    pub(crate) fn open_copy(disk: Arc<dyn Disk>, checks: Arc<Checks>) -> Result<Self> {
        let (secrets, ailments) = (secrets::read(&*disk, VOLUME_FILES)?, Ailments::new(disk.label()));
        let store = Store::open(Arc::clone(&disk), secrets.salt(), Tuning::default())?;
        if !following::is_following(&store) {
            return Err(Error::Exists);
        }
        store.refuse_changes(Error::ReadOnly);
        let (receipts, followers) = (store.read(Receipts::load)?, Followers::load(&store, false)?);
        let (tenants, opens, write_epoch) =
            (Tenants::default(), Opens::default(), WriteEpoch(helixfs_protocol::random()?));
        let opened = Opened { store, receipts, tenants, opens, followers, write_epoch };
        Self::assemble(disk, secrets, opened, ailments, checks)?.start()
    }

    fn assemble(
        disk: Arc<dyn Disk>,
        secrets: Secrets,
        Opened { store, receipts, tenants, opens, followers, write_epoch }: Opened,
        ailments: Ailments,
        checks: Arc<Checks>,
    ) -> Result<Self> {
        let (key, ailments, followers) =
            (KeyPair::from_seed(&secrets.identity)?, Arc::new(ailments), Arc::new(followers));
        let healer = Healer::new(Arc::clone(&ailments));
        healer.add(followers.clone());
        let restored =
            secrets::mend(&*disk, VOLUME_FILES, &secrets)?.into_iter().chain(store.file().pages().refilled());
        ailments.add(&Vec::from_iter(restored.map(checking::restored_file)));
        let audit = Arc::new(Audit::new(disk, key.id()));
        let core = Core {
            sealer: Sealer::new(key.id(), &secrets.sealing),
            secrets,
            healer,
            station: Station::new(following::is_following(&store)),
            followers,
            unrecorded: Default::default(),
            tier: Default::default(),
            ailments,
            checks,
            mender: Default::default(),
            key,
            begun: Default::default(),
            precedence: Default::default(),
            feeds: Default::default(),
            name: Default::default(),
            opens,
            tenants,
            instances: Default::default(),
            uses: Default::default(),
            logger: Logger::new(Arc::clone(&audit)),
            audit,
            is_withdrawn: Default::default(),
            is_scratch: Default::default(),
            receipts,
            reclaimer: Default::default(),
            write_epoch,
            refusals: Throttle::new(),
            faults: Throttle::new(),
            damaged_requests: Default::default(),
            read_bytes: Default::default(),
            written_bytes: Default::default(),
            store,
        };
        Ok(Self { core: Arc::new(core), background: Mutex::new(None) })
    }

    /// Starts the threads that write, sync, checkpoint and reclaim. They end with the volume.
    pub fn start(self) -> Result<Self> {
        *self.background.lock() = Some(Background::start(&self.core)?);
        Ok(self)
    }

    /// Until it is closed, it acknowledges NFS's changes to names and attributes before they are stable.
    pub fn use_for_scratch(&self) {
        self.core.is_scratch.store(true, SeqCst);
    }

    /// From now on, cold data moves to the archive while the rest takes more than about half of `local_limit`.
    /// Only the first call counts.
    pub fn use_archive(&self, archive: Arc<dyn Archive>, local_limit: u64) -> Result<()> {
        let is_new = self.core.tier.set(&self.core.store, archive, local_limit)?;
        Ok(self.background.lock().as_mut().filter(|_| is_new).map_or(Ok(()), Background::start_archiving)?)
    }

    /// A secret that follows from the volume's own, to encrypt its archive with.
    pub fn archive_key(&self) -> [u8; 32] {
        self.core.secrets.derived(b"helixfs archive")
    }

    /// Does one round of the archive's work, and says whether another would find more to do.
    pub fn archive(&self) -> Result<bool> {
        self.core.tier.round(&self.core.store)
    }

    /// Blocks that fail their checksum are sought there.
    pub fn add_spare(&self, spare: Arc<dyn Spare>) {
        self.core.healer.add(spare);
    }

    pub(crate) fn is_scratch(&self) -> bool {
        self.core.is_scratch.load(SeqCst)
    }

    /// Of the volume in a folder, which may be open elsewhere, or damaged.
    pub fn id_in(folder: &Path) -> Option<VolumeId> {
        secrets::key_in(folder).map(|key| key.id())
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

    /// Checks it on this thread, while it goes on serving.
    pub fn check(&self, options: CheckOptions) -> Result<Vec<Finding>> {
        self.core.checks.run(options, |progress| self.core.check(progress))
    }

    /// As [`Volume::check`], for a volume that is not open, and perhaps will not.
    pub fn check_closed(disk: Arc<dyn Disk>, options: CheckOptions) -> Result<Vec<Finding>> {
        Checks::default().run(options, |progress| checking::check_closed(&disk, progress))
    }

    /// Likewise, on a thread of its own.
    pub fn start_checking_closed(folder: &Path, options: CheckOptions) -> Result<Arc<Checks>> {
        let (checks, disk) = (Arc::new(Checks::default()), lock_folder(folder)?);
        checks.start(options, move |progress| checking::check_closed(&disk, progress)).map(|_| checks)
    }

    pub(crate) fn start_check(&self, options: CheckOptions) -> Result<CheckState> {
        self.core.start_check(options)
    }

    /// What [`Volume::note_scheduled_check`] was last told.
    pub fn last_scheduled_check(&self) -> Option<SystemTime> {
        let text =
            disk::read_start(self.core.store.log.segments.disk(), CHECKED_FILE, CHECKED_LENGTH).ok()?;
        humantime::parse_rfc3339(str::from_utf8(&text).ok()?.trim()).ok()
    }

    pub fn note_scheduled_check(&self, time: SystemTime) -> Result<()> {
        let line = format!("{}\n", humantime::format_rfc3339_seconds(time));
        Ok(disk::write_synced(self.core.store.log.segments.disk(), CHECKED_FILE, line.as_bytes())?)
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
        self.stop(&Refusal::UnknownVolume.into());
        Ok(())
    }

    /// Stops for good, and has its clients look for the volume again.
    pub(crate) fn leave(&self) {
        self.core.station.leave(&self.core.store);
        self.stop(&Error::Lapsed);
    }

    fn stop(&self, cause: &Error) {
        self.core.instances.held().iter().for_each(|instance| instance.end(cause.clone()));
        drop(self.background.lock().take());
        // Agents may outlive it by a lease, and must not keep its space or its folder.
        self.core.store.log.segments.close_all();
        self.core.store.log.segments.disk().release();
    }

    /// Another may be the primary, so clients should look there.
    pub(crate) fn lacks_lease(&self) -> bool {
        !self.core.station.is_yielded() && self.core.station.require_lease().is_err()
    }

    pub(crate) fn term(&self) -> Result<u64> {
        Ok(self.core.store.read(|index| index.get(&keys::tenure()))?.unwrap_or_default().term)
    }
}

pub fn lock_folder(folder: &Path) -> Result<Arc<dyn Disk>> {
    Ok(Arc::new(HostDisk::open(folder).map_err(|error| Error::Invalid(error.to_string()))?))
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

/// All of a start that reads records.
struct Opened {
    store: Store,
    receipts: Receipts,
    tenants: Tenants,
    opens: Opens,
    followers: Followers,
    write_epoch: WriteEpoch,
}

fn open_store(disk: &Arc<dyn Disk>, secrets: &Secrets, tuning: Tuning) -> Result<Opened> {
    let store = Store::open(Arc::clone(disk), secrets.salt(), tuning)?;
    let (write_epoch, opens) = (WriteEpoch(helixfs_protocol::random()?), Opens::default());
    let sealer = Sealer::new(KeyPair::from_seed(&secrets.identity)?.id(), &secrets.sealing);
    store.change(|transaction| {
        if transaction.get(&keys::copied())?.is_some() {
            return Err(Error::invalid(
                "it is a mirror that has lost its order; add it again with `helixfs mirror add`",
            ));
        }
        if runs::current(transaction)?.is_some() {
            runs::close(transaction, store.earlier_end)?;
            runs::ensure(transaction)?;
        }
        prepare(transaction, write_epoch, &sealer)
    })?;
    store.log.sync()?;
    let (receipts, tenants) = store.read(|index| {
        index.require(&keys::grant(OWNER_GRANT))?;
        Ok((Receipts::load(index)?, Tenants::load(index, &opens.grace)?))
    })?;
    Ok(Opened { followers: Followers::load(&store, true)?, store, receipts, tenants, opens, write_epoch })
}

/// The first transaction after a start.
fn prepare(transaction: &mut Transaction<'_>, epoch: WriteEpoch, sealer: &Sealer) -> Result<()> {
    let survivor = transaction.totals.stamp;
    transaction.totals.stamp = Stamp { epoch, ..survivor };
    if transaction.totals.last_object > 0 {
        // Clients may hold handles to objects that a crash has undone.
        transaction.totals.last_object = transaction.totals.last_object.saturating_add(limits::SKIPPED_IDS);
        let mut survivors = transaction.get(&keys::survivors())?.unwrap_or_default();
        survivors.push(survivor);
        survivors.drain(..survivors.len().saturating_sub(limits::SURVIVORS));
        return transaction.put(keys::survivors(), &survivors);
    }
    let (body, creator) = (Body::Directory(Directory::default()), ViewId(OWNER_GRANT.0));
    let mut root = Inode::new(transaction, body, ROOT_MODE, Owner::of_this_process(), creator);
    root.names = 1;
    root.save(transaction)?;
    grants::create_owner(transaction, sealer)
}
