//! The work that keeps a volume whole: freeing space, checks and repairs, healing blocks, and the archive.

pub mod archive;
pub mod check;
mod damage_list;
mod healer;
pub mod reclaim;
mod retained;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub use archive::{Archive, ArchivePolicy, Tier};
pub use check::{Checks, Progress};
use check::{RepairTarget, Repairer};
pub use damage_list::DamageList;
pub use healer::{Healer, Spare, Spares};
use helixfs_store::Store;
use helixfs_wire::{Finding, Throttle};
use reclaim::Reclaimer;
use retained::Retained;

use crate::access::Authority;

/// The workers of one volume, and the damage and faults that it has met.
pub struct Maintenance {
    reclaimer: Reclaimer,
    repairer: Repairer,
    healer: Healer,
    checks: Arc<Checks>,
    damage: Arc<DamageList>,
    faults: Throttle,
    damaged_requests: AtomicU64,
    pub retained: Retained,
}

impl Maintenance {
    pub fn new(damage: DamageList, checks: Arc<Checks>) -> Self {
        let damage = Arc::new(damage);
        let healer = Healer::new(Arc::clone(&damage));
        let (reclaimer, repairer, faults, damaged_requests, retained) = Default::default();
        Self { reclaimer, repairer, healer, checks, damage, faults, damaged_requests, retained }
    }

    pub fn reclaimer(&self) -> &Reclaimer {
        &self.reclaimer
    }

    pub fn healer(&self) -> &Healer {
        &self.healer
    }

    pub fn checks(&self) -> &Arc<Checks> {
        &self.checks
    }

    pub fn repair_target<'a>(&'a self, store: &'a Store, authority: &'a Authority) -> RepairTarget<'a> {
        RepairTarget { store, authority, reclaimer: &self.reclaimer }
    }

    pub fn repairer(&self) -> &Repairer {
        &self.repairer
    }

    /// Notes the damage for which a request has failed.
    pub fn note_damage(&self, finding: Finding) {
        self.damaged_requests.fetch_add(1, Relaxed);
        self.damage.note(finding);
    }

    pub fn damage(&self) -> &DamageList {
        &self.damage
    }

    /// Counts any other fault. Gives the total so far if this one should be logged.
    pub fn note_fault(&self) -> Option<u64> {
        self.faults.record()
    }

    pub fn faults(&self) -> u64 {
        self.faults.count() + self.damaged_requests.load(Relaxed)
    }
}
