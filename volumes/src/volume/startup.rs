//! Opens a volume's store, or makes one, and assembles the parts around it.

use std::sync::Arc;

use helixfs_store::disk::Disk;
use helixfs_store::format::{
    Body, Directory, OWNER_GRANT, SUCCESSOR_FILE, Secrets, Successor, VOLUME_FILES, keys,
};
use helixfs_store::{Store, Transaction, Tuning, following, runs};
use helixfs_wire::{Error, Owner, Result, Stamp, ViewId, WriteEpoch};

use crate::access::{Authority, Sealer, grants, secrets};
use crate::agent::Core;
use crate::commits::Commits;
use crate::fs::Inode;
use crate::limits;
use crate::maintenance::check::{closed, steps};
use crate::maintenance::{Checks, DamageList, Maintenance};
use crate::open_state::OpenState;
use crate::replication::{Replication, descent, moved_away, notes};

/// Anyone may write at the top of a new volume, since the token is what keeps others out.
const ROOT_MODE: u32 = 0o777;

/// The parts that are read from records, and so are loaded again after a repair.
struct Loaded {
    store: Store,
    open: OpenState,
    commits: Commits,
    replication: Replication,
    write_epoch: WriteEpoch,
}

pub fn open(disk: Arc<dyn Disk>, tuning: Tuning, checks: Arc<Checks>) -> Result<Core> {
    secrets::refuse_newer(&*disk, &VOLUME_FILES)?;
    let successor = notes::read::<Successor>(&*disk, SUCCESSOR_FILE)?;
    if successor.as_ref().is_some_and(|successor| successor.has_taken_over) {
        return Err(moved_away());
    }
    let (secrets, damage) = (secrets::read_or_make(&*disk)?, DamageList::new(disk.label()));
    let loaded = match load(&disk, &secrets, tuning) {
        Err(Error::Inconsistent(_)) => {
            damage.add(&closed::repair(&disk)?);
            load(&disk, &secrets, tuning)
        }
        loaded => loaded,
    }?;
    let core = assemble(disk, secrets, loaded, damage, checks)?;
    successor.map_or(Ok(()), |next| core.replication.role().step_down(&core.store, next)).map(|()| core)
}

pub fn open_copy(disk: Arc<dyn Disk>, tuning: Tuning, checks: Arc<Checks>) -> Result<Core> {
    let (secrets, damage) = (secrets::read(&*disk, VOLUME_FILES)?, DamageList::new(disk.label()));
    let store = Store::open(Arc::clone(&disk), secrets.salt(), tuning)?;
    if !following::is_following(&store) {
        return Err(Error::Exists);
    }
    store.refuse_changes(Error::ReadOnly);
    let (commits, replication) = (store.read(Commits::load)?, Replication::load(&store)?);
    let (open, write_epoch) = (OpenState::default(), WriteEpoch(helixfs_wire::random()?));
    assemble(disk, secrets, Loaded { store, open, commits, replication, write_epoch }, damage, checks)
}

fn assemble(
    disk: Arc<dyn Disk>,
    secrets: Secrets,
    Loaded { store, open, commits, replication, write_epoch }: Loaded,
    damage: DamageList,
    checks: Arc<Checks>,
) -> Result<Core> {
    let authority = Authority::new(Arc::clone(&disk), secrets)?;
    let restored = secrets::repair(&*disk, VOLUME_FILES, authority.secrets())?.into_iter();
    damage
        .add(&Vec::from_iter(restored.chain(store.file().pages().restored_file()).map(steps::restored_file)));
    let (maintenance, (tier, status)) = (Maintenance::new(damage, checks), Default::default());
    maintenance.healer().add(replication.followers().clone());
    Ok(Core {
        name: None,
        store,
        authority,
        open,
        commits,
        maintenance,
        tier,
        replication,
        status,
        write_epoch,
        queue: Default::default(),
    })
}

fn load(disk: &Arc<dyn Disk>, secrets: &Secrets, tuning: Tuning) -> Result<Loaded> {
    let store = Store::open(Arc::clone(disk), secrets.salt(), tuning)?;
    let (write_epoch, sealer) = (WriteEpoch(helixfs_wire::random()?), Sealer::of(secrets)?);
    store.change(|transaction| {
        if transaction.get(&keys::copied())?.is_some() {
            return Err(Error::invalid(
                "the folder holds a mirror's copy, but the server has no record of its primary; add the mirror again with `helixfs mirror add`",
            ));
        }
        if runs::current(transaction)?.is_some() {
            runs::close(transaction, store.earlier_end)?;
            runs::ensure(transaction)?;
        }
        descent::note_folder(transaction, &**disk)?;
        first_transaction(transaction, write_epoch, &sealer)
    })?;
    store.log.sync()?;
    let (commits, open) = store.read(|index| {
        index.require(&keys::grant(OWNER_GRANT))?;
        Ok((Commits::load(index)?, OpenState::load(index)?))
    })?;
    Ok(Loaded { replication: Replication::load(&store)?, store, open, commits, write_epoch })
}

/// Notes how many changes survived the last run, or else makes the root and the owner's grant.
fn first_transaction(transaction: &mut Transaction<'_>, epoch: WriteEpoch, sealer: &Sealer) -> Result<()> {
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
