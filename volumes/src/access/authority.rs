//! What one open volume needs to issue capabilities and to account for their use.

use std::sync::Arc;

use helixfs_store::Store;
use helixfs_store::disk::Disk;
use helixfs_store::format::{PasswordHash, Secrets};
use helixfs_store::index::Index;
use helixfs_wire::{
    Caller, GrantId, KeyPair, Password, PlainName, Refusal, Result, Throttle, Timestamp, VolumeId,
};

use super::audit::{Audit, Event, cause_word};
use super::last_use::LastUses;
use super::logger::Logger;
use super::seals::Sealer;

pub struct Authority {
    key: KeyPair,
    secrets: Secrets,
    sealer: Sealer,
    audit: Arc<Audit>,
    logger: Logger,
    uses: LastUses,
    refusals: Throttle,
}

impl Authority {
    pub fn new(disk: Arc<dyn Disk>, secrets: Secrets) -> Result<Self> {
        let (key, sealer) = (KeyPair::from_seed(&secrets.identity)?, Sealer::of(&secrets)?);
        let audit = Arc::new(Audit::new(disk, key.id()));
        let logger = Logger::new(Arc::clone(&audit));
        Ok(Self { key, secrets, sealer, audit, logger, uses: LastUses::default(), refusals: Throttle::new() })
    }

    pub fn id(&self) -> VolumeId {
        self.sealer.volume()
    }

    pub fn key(&self) -> &KeyPair {
        &self.key
    }

    pub fn secrets(&self) -> &Secrets {
        &self.secrets
    }

    pub fn sealer(&self) -> &Sealer {
        &self.sealer
    }

    pub fn audit(&self, caller: &Caller, event: Event) {
        self.audit.record(caller, event);
    }

    pub fn sync_audit(&self) {
        self.audit.sync();
    }

    pub async fn check_password(
        &self,
        caller: &Caller,
        name: &PlainName,
        stored: Option<PasswordHash>,
        password: &Password,
    ) -> Result<()> {
        self.logger.check(caller, stored.map(|hash| (name.clone(), hash)), password.clone()).await
    }

    pub fn note_use(&self, grants: impl Iterator<Item = GrantId>) {
        self.uses.note(grants);
    }

    pub fn last_use(&self, index: &Index<'_>, grant: GrantId) -> Result<Option<Timestamp>> {
        self.uses.last(index, grant)
    }

    pub fn store_uses(&self, store: &Store) -> Result<()> {
        self.uses.store(store)
    }

    /// Audits, counts and logs a refused capability. `grant` is the one that the request claimed.
    pub fn note_refusal(&self, caller: &Caller, cause: Refusal, grant: Option<GrantId>) {
        self.audit.record(caller, Event::Refused { cause: cause_word(cause), grant });
        if let Some(total) = self.refusals.record() {
            let client = caller.address.map(tracing::field::display);
            tracing::warn!(volume = %self.id(), client, %cause, total, "refused a capability");
        }
    }

    pub fn refusals(&self) -> u64 {
        self.refusals.count()
    }
}
