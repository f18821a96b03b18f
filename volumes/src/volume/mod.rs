//! One open volume.

mod background;
mod startup;

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use background::{Background, Duty};
use helixfs_net::transport::KeyedServer;
use helixfs_store::disk::{Disk, lock_folder, read_start_of};
use helixfs_store::format::{ExportRule, OWNER_GRANT, PathEntry, ROOT, Secrets, keys};
use helixfs_store::{Store, Tuning, may_block};
use helixfs_wire::{
    Agent, BackupState, CheckOptions, CheckState, Error, Finding, Fingerprint, GrantId, KeyPair, Name,
    Pending, Quota, Refusal, Result, Server, Token, Usage, VolumeId,
};
use parking_lot::Mutex;

use crate::access::{exports, grants, secrets};
use crate::agent::{Core, VolumeAgent};
use crate::commits::unfinished;
use crate::fs::{Inode, usage_records};
use crate::maintenance::check::{self, closed};
use crate::maintenance::{Archive, ArchivePolicy, Checks, Maintenance, Spare, Spares};
use crate::replication::{LocalVolume, Replication};

/// A volume that is open. It is also a [`Server`] that holds just itself.
pub struct Volume {
    pub(crate) core: Arc<Core>,
    background: Mutex<Option<Background>>,
}

impl Volume {
    fn new(core: Core) -> Self {
        Self { core: Arc::new(core), background: Mutex::new(None) }
    }

    /// Opens the volume in a folder, or makes one if the folder is empty or missing.
    pub fn open(folder: &Path) -> Result<Self> {
        Self::open_on(lock_folder(folder)?, Tuning::default(), Arc::default())
    }

    pub(crate) fn open_on(disk: Arc<dyn Disk>, tuning: Tuning, checks: Arc<Checks>) -> Result<Self> {
        let name = disk.label().parse().ok();
        Self::new(Core { name, ..startup::open(disk, tuning, checks)? }).start()
    }

    /// Opens or makes a volume that does no work of its own until [`Volume::start`]. A simulation
    /// calls [`Volume::sync`], [`Volume::checkpoint`] and [`Volume::reclaim`] instead, so that its
    /// seed decides all that happens.
    pub fn open_idle(disk: Arc<dyn Disk>, tuning: Tuning) -> Result<Self> {
        startup::open(disk, tuning, Arc::default()).map(Self::new)
    }

    /// Starts the jobs that write, sync, checkpoint and reclaim. They end with the volume.
    pub fn start(self) -> Result<Self> {
        *self.background.lock() = Some(Background::start(&self.core)?);
        Ok(self)
    }

    /// Until the volume is closed, it acknowledges NFS's changes to names and attributes before they are stable.
    pub fn use_for_scratch(&self) {
        self.core.status.use_for_scratch();
    }

    /// From now on, cold data moves to the archive while the rest takes more than about half of the local limit.
    /// Only the first call counts.
    pub fn use_archive(&self, archive: Arc<dyn Archive>, policy: ArchivePolicy) -> Result<()> {
        let is_new = self.core.tier.configure(&self.core.store, archive, policy)?;
        Ok(self.background.lock().as_mut().filter(|_| is_new).map_or(Ok(()), |it| it.add(Duty::Archive))?)
    }

    /// A secret that follows from the volume's own, to encrypt its archive with.
    pub fn archive_key(&self) -> [u8; 32] {
        self.core.authority.secrets().derived(b"helixfs archive")
    }

    /// Does one round of the archive's work, and says whether another would find more to do.
    pub fn archive(&self) -> Result<bool> {
        self.core.tier.round(&self.core.store)
    }

    /// Adds a place to look for good copies of blocks that fail their checksum.
    pub fn add_spare(&self, spare: Arc<dyn Spare>) {
        self.core.maintenance.healer().add(spare);
    }

    /// Adds a schedule of backups to what the volume reports of its health.
    pub fn report_backups(&self, report: impl Fn() -> BackupState + Send + 'static) {
        self.core.status.add_backups(Box::new(report));
    }

    /// The id of the volume in a folder, which may be open elsewhere, or damaged.
    pub fn id_in(folder: &Path) -> Option<VolumeId> {
        secrets::key_from(|file| read_start_of(&folder.join(file), Secrets::READ_LIMIT)).map(|key| key.id())
    }

    pub fn has_mirrors(&self) -> bool {
        self.core.replication.followers().are_any()
    }

    pub fn key(&self) -> &KeyPair {
        self.core.authority.key()
    }

    /// The capability from which all others descend. Whoever can open the folder is the owner.
    pub fn owner_token(&self) -> Result<Token> {
        self.token(OWNER_GRANT)
    }

    /// The token of any grant, which no request can ask for.
    pub fn token(&self, id: GrantId) -> Result<Token> {
        let grant = self.core.store.read(|index| index.get(&keys::grant(id)))?.ok_or(Error::NotFound)?;
        Ok(self.core.authority.sealer().token(id, &grant))
    }

    /// The entries that a path follows, for as far as it leads.
    pub fn entries_on(&self, path: &[Name]) -> Result<Vec<PathEntry>> {
        self.core.store.read(|index| exports::entries_on(index, path))
    }

    /// Binds the grant of an export, and its mounts too, to a rule.
    pub fn set_export_rule(&self, id: GrantId, rule: ExportRule) -> Result<()> {
        let store = &self.core.store;
        if store.read(|index| index.get(&keys::grant(id)))?.ok_or(Error::NotFound)?.export == rule {
            return Ok(());
        }
        store.change(|transaction| grants::update(transaction, id, |grant| grant.export = rule))?;
        may_block(|| store.log.sync())
    }

    pub fn new_agent(&self) -> Arc<dyn Agent> {
        Arc::new(VolumeAgent::new(Arc::clone(&self.core)))
    }

    /// How many capabilities have been refused since the volume was opened.
    pub fn refusals(&self) -> u64 {
        self.core.authority.refusals()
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

    /// Checks the volume on this thread, while it goes on serving.
    pub fn check(&self, options: CheckOptions) -> Result<Vec<Finding>> {
        self.core.maintenance.checks().run(options, |progress| self.core.check(progress))
    }

    /// As [`Volume::check`], for a volume that is not open, and perhaps will not.
    pub fn check_closed(disk: Arc<dyn Disk>, options: CheckOptions) -> Result<Vec<Finding>> {
        Checks::default().run(options, |progress| closed::check(&disk, Spares::new(), progress))
    }

    /// Likewise, on a thread of its own, and with places to look for good copies of bad blocks.
    pub fn start_offline_check(folder: &Path, spares: Spares, options: CheckOptions) -> Result<Arc<Checks>> {
        let (checks, disk) = (Arc::new(Checks::default()), lock_folder(folder)?);
        checks.start(options, move |progress| closed::check(&disk, spares, progress)).map(|_| checks)
    }

    /// What [`Volume::note_scheduled_check`] was last told.
    pub fn last_scheduled_check(&self) -> Option<SystemTime> {
        check::last_scheduled_check(self.store().log.segments.disk())
    }

    pub fn note_scheduled_check(&self, time: SystemTime) -> Result<()> {
        check::note_scheduled_check(self.store().log.segments.disk(), time)
    }

    pub fn usage(&self) -> Result<(Usage, Quota)> {
        self.core.store.read(|index| {
            let usage = usage_records::usage_below(index, ROOT)?;
            Ok((usage, index.require(&keys::grant(OWNER_GRANT))?.terms.quota))
        })
    }

    /// Stops for good, so that the folder can be deleted. Agents then answer as if it were not here.
    pub(crate) fn withdraw(&self, even_if_used: bool) -> Result<()> {
        // The store's lock keeps every change out between this check and the withdrawal.
        self.core.store.read(|index| {
            let has_more = index.timeline.pinned.is_some() || unfinished::are_any(index)?;
            if !even_if_used && (has_more || Inode::load(index, ROOT)?.has_entries()) {
                return Err(Error::NotEmpty);
            }
            self.core.status.withdraw();
            self.core.store.log.close();
            Ok(())
        })?;
        self.stop(&Refusal::UnknownVolume.into());
        Ok(())
    }

    fn stop(&self, cause: &Error) {
        self.core.open.instances().held().iter().for_each(|instance| instance.end(cause.clone()));
        drop(self.background.lock().take());
        // Agents may outlive the volume by a lease, and must not keep its space or its folder.
        self.core.store.log.segments.close_all();
        self.core.store.log.segments.disk().release();
    }
}

impl LocalVolume for Volume {
    fn open_copy(disk: Arc<dyn Disk>, tuning: Tuning, checks: Arc<Checks>) -> Result<Self> {
        Self::new(startup::open_copy(disk, tuning, checks)?).start()
    }

    fn id(&self) -> VolumeId {
        self.core.authority.id()
    }

    fn store(&self) -> &Store {
        &self.core.store
    }

    fn maintenance(&self) -> &Maintenance {
        &self.core.maintenance
    }

    fn replication(&self) -> &Replication {
        &self.core.replication
    }

    fn start_check(&self, options: CheckOptions) -> Result<CheckState> {
        self.core.start_check(options)
    }

    fn leave(&self) {
        self.replication().role().leave(self.store());
        self.stop(&Error::Lapsed);
    }
}

impl Server for Volume {
    fn agent(&self, volume: VolumeId) -> Pending<'_, Result<Arc<dyn Agent>>> {
        let agent = (volume == self.id()).then(|| self.new_agent());
        Box::pin(std::future::ready(agent.ok_or(Refusal::UnknownVolume.into())))
    }
}

impl KeyedServer for Volume {
    fn key_of(&self, id: Option<Fingerprint>) -> Option<KeyPair> {
        (id == Some(self.id())).then(|| self.key().clone())
    }
}
