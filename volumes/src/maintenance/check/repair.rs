//! Repairs the records of a volume that is open, when something has found them damaged.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use helixfs_store::salvage::Losses;
use helixfs_store::{RepairLock, Store, following};
use helixfs_wire::{Error, Finding, Location, Result};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::records::{self, LossPolicy};
use crate::access::Authority;
use crate::limits;
use crate::maintenance::damage_list::DamageList;
use crate::maintenance::reclaim::Reclaimer;

#[derive(Clone, Copy)]
pub struct RepairTarget<'a> {
    pub store: &'a Store,
    pub authority: &'a Authority,
    pub reclaimer: &'a Reclaimer,
}

impl RepairTarget<'_> {
    /// Changes wait until the repair is done. Records that may be out of date are used only with `may_guess`.
    pub fn repair(
        self,
        policy: LossPolicy<'_>,
        may_guess: bool,
        may_continue: &dyn Fn() -> Result<()>,
    ) -> Result<Vec<Finding>> {
        let _no_reclaiming = self.reclaimer.interrupt();
        let lock = RepairLock::take(self.store);
        if following::is_following(self.store) {
            self.store.file().pages().note_loss();
            return Err(Error::invalid(
                "a mirror is not repaired; it is being filled again from its primary",
            ));
        }
        self.store.check_changeable()?;
        let examine = |image, losses: Losses| {
            records::examine(image, &losses, self.authority.sealer(), policy, may_continue)
        };
        if !self.store.file().pages().has_lost() {
            match examine(self.store.image(), Losses::default()) {
                Ok(examined) if examined.is_sound() => return Ok(Vec::new()),
                Ok(examined) => return lock.commit(&examined.image).map(|()| examined.findings(true)),
                Err(Error::Inconsistent(_)) => self.store.file().pages().note_loss(),
                Err(error) => return Err(error),
            }
        }
        lock.rebuild(may_guess, |image, losses| {
            let examined = examine(image, losses)?;
            let findings = examined.findings(true);
            Ok((examined.image, findings))
        })
    }
}

#[derive(Default)]
pub struct Repairer {
    attempts: AtomicU64,
    /// Each is dropped when the next attempt ends. There are no more than requests in flight.
    waiters: Mutex<Vec<oneshot::Sender<()>>>,
    /// The locations that each recent attempt has repaired.
    recent: Mutex<VecDeque<(Instant, Vec<Location>)>>,
}

impl Repairer {
    pub fn attempts(&self) -> u64 {
        self.attempts.load(SeqCst)
    }

    /// Asks for a repair, and returns once there have been more attempts than the caller has `seen`.
    pub async fn wait(&self, seen: u64, reclaimer: &Reclaimer) {
        let (done, ended) = oneshot::channel();
        match self.waiters.lock() {
            mut waiters if self.attempts() == seen => waiters.push(done),
            _ => return,
        }
        reclaimer.due.wake();
        let _ = ended.await;
    }

    /// Attempts a repair if damage has been met, or a request waits for one.
    pub fn round(&self, target: RepairTarget<'_>, damage: &DamageList) {
        let is_called_for = target.reclaimer.has_met_damage() || target.store.file().pages().has_lost();
        if !is_called_for && self.waiters.lock().is_empty() {
            return;
        }
        if !damage.has_alarm() && target.store.check_changeable().is_ok() {
            let cause = match target.repair(LossPolicy::Contain, false, &|| Ok(())) {
                Ok(findings) => {
                    damage.add(&findings);
                    self.note(findings)
                }
                Err(error) => Some(format!("the volume cannot repair its records ({error})")),
            };
            damage.set_alarm(cause.map(|cause| {
                format!("{cause}, and has stopped repairing itself; look at its disk, then run `helixfs check` with --repair")
            }));
        }
        let mut waiters = self.waiters.lock();
        self.attempts.fetch_add(1, SeqCst);
        waiters.clear();
    }

    /// Remembers a repair. If there have been too many, gives the reason for an alarm.
    fn note(&self, findings: Vec<Finding>) -> Option<String> {
        let repaired = findings
            .into_iter()
            .filter(|finding| finding.remedy.is_some() && finding.location.path.is_some());
        let locations = Vec::from_iter(repaired.map(|finding| finding.location).take(limits::KNOWN_FINDINGS));
        let mut recent = self.recent.lock();
        recent.retain(|(at, _)| at.elapsed() < limits::REPAIR_PERIOD);
        let times =
            |location: &Location| 1 + recent.iter().filter(|(_, earlier)| earlier.contains(location)).count();
        let cause = match locations.iter().find(|location| times(location) >= limits::REPAIRS_PER_OBJECT) {
            Some(location) => {
                Some(format!("the volume has rebuilt {location} {} times within an hour", times(location)))
            }
            None => (recent.len() + 1 >= limits::REPAIRS).then(|| {
                format!("the volume has met damaged records {} times within an hour", limits::REPAIRS)
            }),
        };
        if cause.is_some() {
            recent.clear()
        } else {
            recent.push_back((Instant::now(), locations))
        }
        cause
    }
}
