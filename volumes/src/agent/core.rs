//! The parts of an open volume.

use std::sync::Arc;

use helixfs_store::Store;
use helixfs_wire::{CheckOptions, CheckState, Finding, Health, PlainName, Result, WriteEpoch};

use super::status::Status;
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
    /// New at each start, so that clients know when unstable writes may have been lost.
    pub write_epoch: WriteEpoch,
}

impl Core {
    /// Does one round of reclaiming, and says whether another would find more to do.
    pub fn reclaim(&self) -> bool {
        self.replication.followers().give_up_on_silent(&self.store.log);
        self.maintenance.round(&self.store, &self.authority, &self.open)
    }

    pub fn health(&self) -> Result<Health> {
        let (archive, mirrors) =
            (self.tier.state(&self.store)?, self.replication.followers().describe(&self.store.log));
        let repaired_pages = self.store.file().pages().repair_count();
        Ok(Health { archive, mirrors, repaired_pages, ..self.maintenance.damage().health() })
    }

    pub fn check(&self, progress: &Progress<'_>) -> Result<Vec<Finding>> {
        let target = self.maintenance.repair_target(&self.store, &self.authority);
        steps::check_open(target, self.maintenance.damage(), self.maintenance.healer(), progress)
    }

    pub fn start_check(self: &Arc<Self>, options: CheckOptions) -> Result<CheckState> {
        let core = Arc::clone(self);
        self.maintenance.checks().start(options, move |progress| core.check(progress))
    }
}
