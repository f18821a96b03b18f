//! The damage that a volume knows of, for its log and for `status`.

use helixfs_wire::{Finding, Health, Throttle};
use parking_lot::Mutex;

use crate::limits;

pub struct DamageList {
    volume: String,
    known: Mutex<Health>,
    unlisted: Throttle,
}

impl DamageList {
    pub fn new(volume: String) -> Self {
        Self { volume, known: Mutex::default(), unlisted: Throttle::new() }
    }

    /// Notes damage that a request has met. Clients try again and again, so each location is logged once.
    pub fn note(&self, finding: Finding) {
        let mut known = self.known.lock();
        if known.findings.iter().any(|other| other.location == finding.location && other.remedy.is_none()) {
            return;
        }
        if known.findings.len() < limits::KNOWN_FINDINGS || self.unlisted.record().is_some() {
            log(&self.volume, &finding);
        }
        remember(&mut known, finding);
    }

    pub fn add(&self, findings: &[Finding]) {
        let mut known = self.known.lock();
        for finding in findings {
            if finding.remedy.is_some() || !known.findings.contains(finding) {
                log(&self.volume, finding);
                remember(&mut known, finding.clone());
            }
        }
    }

    /// Replaces the list with the findings of a whole check. The first `logged` of them are in the log already.
    pub fn replace(&self, findings: &[Finding], logged: usize) {
        let mut known = self.known.lock();
        (known.findings, known.has_more) = (Vec::new(), false);
        findings.iter().skip(logged).for_each(|finding| log(&self.volume, finding));
        findings.iter().for_each(|finding| remember(&mut known, finding.clone()));
    }

    pub fn set_alarm(&self, alarm: Option<String>) {
        if let Some(alarm) = &alarm {
            tracing::error!(volume = self.volume, "ALARM: {alarm}");
        }
        self.known.lock().alarm = alarm;
    }

    pub fn has_unrepaired(&self) -> bool {
        self.known.lock().findings.iter().any(|finding| finding.remedy.is_none())
    }

    pub fn has_alarm(&self) -> bool {
        self.known.lock().alarm.is_some()
    }

    pub fn health(&self) -> Health {
        self.known.lock().clone()
    }
}

/// When the list is full, a repaired finding makes room, and by preference one about a single file.
fn remember(known: &mut Health, finding: Finding) {
    if known.findings.len() == limits::KNOWN_FINDINGS {
        known.has_more = true;
        let repaired = known.findings.iter().enumerate().filter(|(_, other)| other.remedy.is_some());
        let Some((least, _)) = repaired.min_by_key(|(_, other)| other.location.path.is_none()) else {
            return;
        };
        known.findings.remove(least);
    }
    known.findings.push(finding);
}

pub fn log(volume: &str, finding: &Finding) {
    match finding.remedy {
        Some(_) => tracing::warn!(volume, "repaired damage: {finding}"),
        None => tracing::error!(volume, "damage: {finding}"),
    }
}
