//! One open volume.

mod background;
mod opening;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::SystemTime;

use background::Background;
use helixfs_net::transport::KeyedServer;
use helixfs_store::disk::{self, Disk, HostDisk};
use helixfs_store::format::{CHECKED_FILE, OWNER_GRANT, ROOT, keys};
use helixfs_wire::{
    Agent, CheckOptions, CheckState, Error, Finding, Fingerprint, GrantId, KeyPair, Pending, Quota, Refusal,
    Result, Server, Token, Usage, VolumeId,
};
use parking_lot::Mutex;

use crate::agent::{Core, VolumeAgent};
use crate::check::progress::Checks;
use crate::check::steps;
use crate::healing::Spare;
use crate::identity::secrets;
use crate::objects::{Inode, usage_records};
use crate::tier::Archive;
use crate::transactions::unfinished;

const CHECKED_LENGTH: u64 = 64;

/// A volume that is open. It is also a [`Server`] that holds just itself.
pub struct Volume {
    pub(crate) core: Arc<Core>,
    background: Mutex<Option<Background>>,
}

impl Volume {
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
        Checks::default().run(options, |progress| steps::check_closed(&disk, progress))
    }

    /// Likewise, on a thread of its own.
    pub fn start_checking_closed(folder: &Path, options: CheckOptions) -> Result<Arc<Checks>> {
        let (checks, disk) = (Arc::new(Checks::default()), lock_folder(folder)?);
        checks.start(options, move |progress| steps::check_closed(&disk, progress)).map(|_| checks)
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
            Ok((
                usage_records::usage_below(index, ROOT)?,
                index.require(&keys::grant(OWNER_GRANT))?.terms.quota,
            ))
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
        Ok(self.core.store.read(|index| index.get_or_default(&keys::term_state()))?.term)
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

impl KeyedServer for Volume {
    fn key_of(&self, id: Option<Fingerprint>) -> Option<KeyPair> {
        (id == Some(self.core.key.id())).then(|| self.core.key.clone())
    }
}
