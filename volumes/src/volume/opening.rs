//! Opens a volume, or makes one.

use std::path::Path;
use std::sync::Arc;

use helixfs_store::disk::Disk;
use helixfs_store::format::{
    Body, Directory, OWNER_GRANT, SUCCESSOR_FILE, Secrets, Successor, VOLUME_FILES, keys,
};
use helixfs_store::{Store, Transaction, Tuning, following, runs};
use helixfs_wire::{Error, KeyPair, Owner, PlainName, Result, Stamp, Throttle, ViewId, WriteEpoch};
use parking_lot::Mutex;

use super::{Volume, lock_folder};
use crate::agent::Core;
use crate::check::progress::Checks;
use crate::check::steps;
use crate::copy::followers::Followers;
use crate::grants::audit::Audit;
use crate::grants::logger::Logger;
use crate::healing::Healer;
use crate::healing::ailments::Ailments;
use crate::identity::seals::Sealer;
use crate::identity::station::{self, Station};
use crate::identity::{notes, secrets};
use crate::objects::Inode;
use crate::opens::Opens;
use crate::opens::tenants::Tenants;
use crate::transactions::receipts::Receipts;
use crate::{grants, limits};

/// Anyone may write at the top of a new volume, since the token is what keeps others out.
const ROOT_MODE: u32 = 0o777;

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
        secrets::refuse_newer(&*disk, &VOLUME_FILES)?;
        let successor = notes::read::<Successor>(&*disk, SUCCESSOR_FILE)?;
        if successor.as_ref().is_some_and(|successor| successor.has_taken_over) {
            return Err(station::elsewhere());
        }
        let (secrets, ailments) = (secrets::read_or_make(&*disk)?, Ailments::new(disk.label()));
        let opened = match open_store(&disk, &secrets, tuning) {
            Err(Error::Inconsistent(_)) => {
                ailments.add(&steps::mend_closed(&disk)?);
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
            (Tenants::default(), Opens::default(), WriteEpoch(helixfs_wire::random()?));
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
        ailments.add(&Vec::from_iter(restored.map(steps::restored_file)));
        let audit = Arc::new(Audit::new(disk, key.id()));
        let core = Core {
            sealer: Sealer::of(&secrets)?,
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
    let (write_epoch, opens) = (WriteEpoch(helixfs_wire::random()?), Opens::default());
    let sealer = Sealer::of(secrets)?;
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
        transaction.totals.last_object =
            transaction.totals.last_object.saturating_add(helixfs_store::limits::SKIPPED_IDS);
        let mut survivors = transaction.get_or_default(&keys::survivors())?;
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
