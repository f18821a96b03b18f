//! The parts of an open volume.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use helixfs_store as store;
use helixfs_store::format::{OWNER_GRANT, keys};
use helixfs_store::{Store, may_block};
use helixfs_wire::{
    BackupState, CheckOptions, CheckState, DiskUse, Finding, Health, PlainName, Result, SpaceUse, WriteEpoch,
};
use parking_lot::Mutex;

use super::fair_queue::FairQueue;
use crate::access::Authority;
use crate::commits::Commits;
use crate::maintenance::check::steps;
use crate::maintenance::{Maintenance, Progress, Tier};
use crate::open_state::OpenState;
use crate::replication::Replication;

/// What the agents and the background threads of one volume share. Each part guards its own state.
pub struct Core {
    /// The name of the volume's folder, if it has one.
    pub name: Option<PlainName>,
    pub store: Store,
    pub authority: Authority,
    pub open: OpenState,
    pub commits: Commits,
    pub maintenance: Maintenance,
    pub tier: Tier,
    pub replication: Replication,
    pub status: Status,
    pub queue: FairQueue,
    /// New at each start, so that clients know when unstable writes may have been lost.
    pub write_epoch: WriteEpoch,
}

impl Core {
    /// Does one round of repairing and reclaiming, and says whether another would find more to do.
    pub fn reclaim(&self) -> bool {
        let Self { store, authority, open, maintenance, .. } = self;
        self.replication.followers().give_up_on_silent(&store.log);
        maintenance.repairer().round(maintenance.repair_target(store, authority), maintenance.damage());
        maintenance.reclaimer().round(store, authority, open, maintenance.healer())
            | (maintenance.retained.go_on(store) == Ok(true))
    }

    pub fn health(&self) -> Result<Health> {
        let (archive, mirrors) =
            (self.tier.state(&self.store)?, self.replication.followers().describe(&self.store.log));
        let repaired_pages = self.store.file().pages().repair_count();
        let (missing_objects, backups) = (self.tier.missing_objects(), self.status.backups());
        Ok(Health {
            archive,
            mirrors,
            repaired_pages,
            missing_objects,
            backups,
            full: self.fullness()?,
            replication: self.replication.describe(self.store.read(|index| index.term_state())?.term),
            ..self.maintenance.damage().health()
        })
    }

    /// What holds the space of the disk, if that is full.
    pub fn fullness(&self) -> Result<Option<SpaceUse>> {
        let (store, space) = (&self.store, &self.store.log.space);
        if !space.is_full() && !store.log.is_starved() {
            return Ok(None);
        }
        let used = store.read(|index| {
            Ok(index.totals()?.used_bytes.saturating_sub(store::archived_bytes(index.records())?))
        })?;
        let retained =
            may_block(|| self.maintenance.retained.figures(store))?.map_or(0, |figures| figures.bytes);
        let (files, index) = (used.saturating_sub(retained), store.index_bytes());
        let own =
            space.stored_bytes().max(if store::following::is_following(store) { used } else { 0 }) + index;
        let others = store.log.segments.disk().used_bytes()?.saturating_sub(own);
        Ok(Some(SpaceUse { files, snapshots_and_forks: used - files, index, others }))
    }

    /// It waits for the disk.
    pub fn disk_use(&self) -> Result<DiskUse> {
        let (store, figures) = (&self.store, self.maintenance.retained.figures(&self.store)?);
        let (snapshots, forks) = store.read(|index| {
            Ok((
                index.get_or_default(&keys::snapshots())?.count,
                index.get_or_default(&keys::fork_count(OWNER_GRANT))?,
            ))
        })?;
        let exclusive =
            figures.iter().flat_map(|it| &it.by_epoch).map(|(epoch, bytes)| (epoch.0, *bytes)).collect();
        let stored = store.log.space.stored_bytes() + store.index_bytes();
        Ok(DiskUse { stored, retained: figures.map(|it| it.bytes), exclusive, snapshots, forks })
    }

    pub fn check(&self, progress: &Progress<'_>) -> Result<Vec<Finding>> {
        let target = self.maintenance.repair_target(&self.store, &self.authority);
        steps::check_open(
            target,
            self.maintenance.damage(),
            (self.maintenance.healer(), &self.tier),
            progress,
        )
    }

    pub fn start_check(self: &Arc<Self>, options: CheckOptions) -> Result<CheckState> {
        let core = Arc::clone(self);
        self.maintenance.checks().start(options, move |progress| core.check(progress))
    }
}

/// How the volume is being served, and how much.
#[derive(Default)]
pub struct Status {
    is_withdrawn: AtomicBool,
    is_scratch: AtomicBool,
    read_bytes: AtomicU64,
    written_bytes: AtomicU64,
    backups: Mutex<Vec<BackupReport>>,
}

/// Says how a schedule of backups is doing.
pub type BackupReport = Box<dyn Fn() -> BackupState + Send>;

impl Status {
    pub fn is_withdrawn(&self) -> bool {
        self.is_withdrawn.load(Relaxed)
    }

    pub fn withdraw(&self) {
        self.is_withdrawn.store(true, SeqCst);
    }

    pub fn is_scratch(&self) -> bool {
        self.is_scratch.load(Relaxed)
    }

    pub fn use_for_scratch(&self) {
        self.is_scratch.store(true, SeqCst);
    }

    pub fn add_backups(&self, report: BackupReport) {
        self.backups.lock().push(report);
    }

    fn backups(&self) -> Vec<BackupState> {
        self.backups.lock().iter().map(|report| report()).collect()
    }

    pub fn count_read(&self, bytes: usize) {
        self.read_bytes.fetch_add(bytes as u64, Relaxed);
    }

    pub fn count_written(&self, bytes: usize) {
        self.written_bytes.fetch_add(bytes as u64, Relaxed);
    }

    /// The bytes of file data that have been read, and written.
    pub fn traffic(&self) -> (u64, u64) {
        (self.read_bytes.load(Relaxed), self.written_bytes.load(Relaxed))
    }
}
