//! What one open volume needs to issue capabilities and to account for their use.

use std::sync::Arc;

use helixfs_store::disk::Disk;
use helixfs_store::format::Secrets;
use helixfs_wire::{Caller, GrantId, KeyPair, Refusal, Result, Throttle, VolumeId};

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

    pub fn audit(&self) -> &Audit {
        &self.audit
    }

    pub fn logger(&self) -> &Logger {
        &self.logger
    }

    pub fn uses(&self) -> &LastUses {
        &self.uses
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
