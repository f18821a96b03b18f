//! The parts of an open volume.

use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use helixfs_store::Store;
use helixfs_store::format::Secrets;
use helixfs_wire::{
    CheckOptions, CheckState, Finding, Health, KeyPair, PlainName, Result, Throttle, WriteEpoch,
};
use tokio::sync::RwLock;

use crate::check::mending::{Mender, Patient};
use crate::check::progress::{Checks, Progress};
use crate::check::steps;
use crate::copy::feeds::Feeds;
use crate::copy::followers::Followers;
use crate::copy::unrecorded::Unrecorded;
use crate::grants::audit::Audit;
use crate::grants::logger::Logger;
use crate::grants::uses::Uses;
use crate::healing::Healer;
use crate::healing::ailments::Ailments;
use crate::identity::seals::Sealer;
use crate::identity::station::Station;
use crate::opens::Opens;
use crate::opens::instances::Instances;
use crate::opens::tenants::Tenants;
use crate::reclaim::Reclaimer;
use crate::tier::Tier;
use crate::transactions::begun::Begun;
use crate::transactions::receipts::Receipts;

/// What the agents and the background threads of one volume share.
pub struct Core {
    /// That of its folder.
    pub name: OnceLock<PlainName>,
    pub store: Store,
    pub key: KeyPair,
    pub secrets: Secrets,
    pub sealer: Sealer,
    pub begun: Begun,
    /// Held shared by each prepare, and alone by a snapshot or a cut that waits for those in doubt. Taken before the store's lock.
    pub precedence: Arc<RwLock<()>>,
    pub feeds: Feeds,
    pub opens: Opens,
    pub tenants: Tenants,
    pub instances: Instances,
    pub receipts: Receipts,
    pub uses: Uses,
    pub logger: Logger,
    pub audit: Arc<Audit>,
    pub reclaimer: Reclaimer,
    pub mender: Mender,
    pub ailments: Arc<Ailments>,
    pub healer: Healer,
    pub tier: Tier,
    pub station: Station,
    pub followers: Arc<Followers>,
    pub unrecorded: Unrecorded,
    pub checks: Arc<Checks>,
    pub write_epoch: WriteEpoch,
    pub is_withdrawn: AtomicBool,
    pub is_scratch: AtomicBool,
    pub refusals: Throttle,
    pub faults: Throttle,
    /// Requests that have failed for damage.
    pub damaged_requests: AtomicU64,
    /// Of file data.
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
}

impl Core {
    /// Does one round of reclaiming, and says whether another would find more to do.
    pub fn reclaim(&self) -> bool {
        for mirror in self.followers.give_up_on_silent() {
            let volume = self.store.log.segments.disk().label();
            tracing::warn!(volume, %mirror, "a mirror has long been silent; if its server is lost, remove it and add another");
        }
        self.mender.round(self.patient(), &self.ailments);
        self.reclaimer.round(
            (&self.store, &self.healer),
            (&self.opens, &self.tenants),
            &self.instances,
            &self.uses,
        )
    }

    pub fn health(&self) -> Result<Health> {
        Ok(Health {
            repaired_pages: self.store.file().pages().mended(),
            archive: self.tier.state(&self.store)?,
            mirrors: self.followers.describe(&self.store.log),
            ..self.ailments.health()
        })
    }

    fn patient(&self) -> Patient<'_> {
        Patient { store: &self.store, sealer: &self.sealer, reclaimer: &self.reclaimer }
    }

    pub fn check(&self, progress: &Progress<'_>) -> Result<Vec<Finding>> {
        steps::check_open(self.patient(), &self.secrets, (&self.ailments, &self.healer), progress)
    }

    pub fn start_check(self: &Arc<Self>, options: CheckOptions) -> Result<CheckState> {
        let core = Arc::clone(self);
        self.checks.start(options, move |progress| core.check(progress))
    }
}

impl AsRef<Store> for Core {
    fn as_ref(&self) -> &Store {
        &self.store
    }
}

impl AsRef<Tier> for Core {
    fn as_ref(&self) -> &Tier {
        &self.tier
    }
}
