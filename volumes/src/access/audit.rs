//! The audit log: one line of JSON for each event, in the volume's folder.

use std::io::{self, ErrorKind, IoSlice};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use helixfs_store::disk::{self, Disk, DiskFile};
use helixfs_store::format::{OWNER_GRANT, audit_file};
use helixfs_store::may_block;
use helixfs_wire::{
    Caller, Escaped, GrantId, LockId, PlainName, Quota, Refusal, Sanitized, Terms, Throttle, VolumeId,
};
use parking_lot::Mutex;
use serde::Serialize;

use crate::limits;

/// `by` is the grant whose holder acted. No event holds a token, a handle or a password. For that reason `LoginFailed`
/// names only a user that exists: any other name may be a password typed in the wrong place. `Copied` means that all
/// records and keys were read for a backup or a mirror. The grant of `Refused` is only what the request claimed.
#[derive(Serialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum Event {
    Login { user: PlainName, grant: GrantId },
    LoginFailed { user: Option<PlainName> },
    Logout { by: GrantId, user: Option<PlainName>, grant: GrantId },
    Grant { by: GrantId, grant: GrantId, link: bool, path: String, terms: AuditedTerms },
    Suspended { by: GrantId, grant: GrantId },
    Resumed { by: GrantId, grant: GrantId },
    Revoke { by: GrantId, grant: GrantId, ended: u64 },
    Quota { by: GrantId, grant: GrantId, quota: Quota },
    UserAdded { by: GrantId, user: PlainName, grant: GrantId },
    UserRemoved { by: GrantId, user: PlainName, grant: GrantId, ended: u64 },
    PasswordChanged { by: GrantId, user: PlainName },
    LockBroken { by: GrantId, lock: LockId, mode: String, path: Option<String>, holder: String },
    Snapshot { by: GrantId, name: PlainName },
    SnapshotDeleted { by: GrantId, name: PlainName },
    Restore { by: GrantId, name: PlainName },
    Fork { by: GrantId, grant: GrantId, name: PlainName, path: String },
    ForkCommitted { by: GrantId, grant: GrantId },
    Forced { by: GrantId, transaction: String, outcome: &'static str },
    WrittenOff { by: GrantId, transaction: String, gone: String },
    Copied { by: GrantId },
    MirrorAdded { by: GrantId, mirror: PlainName },
    MirrorRemoved { by: GrantId, mirror: PlainName },
    GaveWay { by: GrantId, successor: Option<String>, has_taken_over: bool },
    Refused { cause: &'static str, grant: Option<GrantId> },
}

#[warn(clippy::wildcard_enum_match_arm)]
pub fn cause_word(cause: Refusal) -> &'static str {
    match cause {
        Refusal::UnknownVolume | Refusal::NotOffered => "unknown-volume",
        Refusal::Forged => "forged",
        Refusal::Revoked => "revoked",
        Refusal::Expired => "expired",
        Refusal::Suspended => "suspended",
        Refusal::Network => "network",
        _ => "refused",
    }
}

/// A path as text, cut to a length that keeps a line short.
pub fn shown(path: &[u8]) -> String {
    Escaped(&path[..path.len().min(limits::AUDITED_PATH_BYTES)]).to_string()
}

#[derive(Serialize)]
pub struct AuditedTerms {
    rights: String,
    expires: Option<i64>,
    from: Vec<String>,
    r#as: Option<String>,
    quota: Quota,
    history: bool,
    label: String,
}

impl From<&Terms> for AuditedTerms {
    fn from(terms: &Terms) -> Self {
        Self {
            rights: terms.rights.to_string(),
            expires: terms.expires.map(|end| end.seconds),
            from: terms.networks.iter().map(ToString::to_string).collect(),
            r#as: terms.user.map(|user| user.to_string()),
            quota: terms.quota,
            history: terms.history,
            label: terms.label.clone(),
        }
    }
}

#[derive(Serialize)]
struct Line {
    time: String,
    volume: String,
    #[serde(flatten)]
    event: Event,
    client: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    gateway: Option<IpAddr>,
    /// Events of this kind since the start, written or not.
    #[serde(skip_serializing_if = "Option::is_none")]
    total: Option<u64>,
}

pub struct Audit {
    disk: Arc<dyn Disk>,
    volume: VolumeId,
    /// The log itself, and the overflow. Each is opened by its first event.
    current: [Mutex<Option<Current>>; 2],
    /// What others than the owner may still add to the log itself, and when that was.
    allowance: Mutex<(f64, Instant)>,
    /// An unauthenticated client can cause these two kinds of event, and must not flood the rest out of the log.
    refusals: Throttle,
    failed_logins: Throttle,
    failures: Throttle,
}

struct Current {
    file: Arc<dyn DiskFile>,
    length: u64,
    is_synced: bool,
}

impl Audit {
    pub fn new(disk: Arc<dyn Disk>, volume: VolumeId) -> Self {
        let [refusals, failed_logins] = [(); 2].map(|()| Throttle::with_burst(limits::AUDITED_BURST));
        Self {
            disk,
            volume,
            current: Default::default(),
            allowance: (limits::AUDIT_FILE_BYTES as f64, Instant::now()).into(),
            refusals,
            failed_logins,
            failures: Throttle::new(),
        }
    }

    /// The line survives a kill at once, and a power cut after [`Audit::sync`]. If it cannot be written, the request
    /// still succeeds, so that a full disk stops no revocation.
    pub fn record(&self, caller: &Caller, event: Event) {
        let throttle = match event {
            Event::Refused { .. } => Some(&self.refusals),
            Event::LoginFailed { .. } => Some(&self.failed_logins),
            _ => None,
        };
        let total = throttle.map(Throttle::record);
        if total != Some(None) {
            let line = Line {
                time: humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
                volume: self.volume.to_string(),
                event,
                client: caller.address,
                gateway: caller.gateway,
                total: total.flatten(),
            };
            self.report(may_block(|| self.append(&line)));
        }
    }

    pub fn sync(&self) {
        for current in &self.current {
            let unsynced = current.lock().as_mut().and_then(|current| {
                (!std::mem::replace(&mut current.is_synced, true)).then(|| Arc::clone(&current.file))
            });
            self.report(unsynced.map_or(Ok(()), |file| file.sync()));
        }
    }

    fn report(&self, outcome: io::Result<()>) {
        if let Some((error, total)) = outcome.err().and_then(|error| Some((error, self.failures.record()?))) {
            tracing::error!(volume = %self.volume, %error, total, "cannot write to the audit log, so events are being lost; look at the volume's disk");
        }
    }

    fn append(&self, line: &Line) -> io::Result<()> {
        let fields = serde_json::to_value(line)?;
        let line = (Sanitized(&fields.to_string()).json() + "\n").into_bytes();
        let overflows = fields["by"] != OWNER_GRANT.0 && !self.spend(line.len() as u64);
        let mut slot = self.current[usize::from(overflows)].lock();
        // A failure leaves the slot empty, so that the next event starts from what the file holds.
        let mut current = slot.take().map_or_else(|| self.open(overflows), Ok)?;
        if current.length >= limits::AUDIT_FILE_BYTES {
            current.file.sync()?;
            current = self.rotate(overflows)?;
        }
        current.file.write(current.length, &mut [IoSlice::new(&line)])?;
        *slot = Some(Current { length: current.length + line.len() as u64, is_synced: false, ..current });
        Ok(())
    }

    /// However busy the holders of shares are, they cannot push months of events out of the log.
    fn spend(&self, bytes: u64) -> bool {
        let (left, since) = &mut *self.allowance.lock();
        let earned = std::mem::replace(since, Instant::now()).elapsed().as_secs_f64() * limits::AUDIT_RATE;
        *left = (*left + earned).min(limits::AUDIT_FILE_BYTES as f64);
        Some(*left - bytes as f64).filter(|rest| *rest >= 0.0).inspect(|rest| *left = *rest).is_some()
    }

    fn open(&self, overflows: bool) -> io::Result<Current> {
        let file = disk::open_or_create(&*self.disk, &audit_file(overflows, 0))?;
        // A power cut may have torn the last line. It must not run into the next.
        let (mut length, mut last) = (file.length()?, [b'\n']);
        length.checked_sub(1).map_or(Ok(()), |at| file.read(at, &mut last))?;
        if last != [b'\n'] {
            file.write(length, &mut [IoSlice::new(b"\n")])?;
            length += 1;
        }
        Ok(Current { file, length, is_synced: true })
    }

    fn rotate(&self, overflows: bool) -> io::Result<Current> {
        for age in (1..limits::AUDIT_FILES).rev() {
            match self.disk.rename(&audit_file(overflows, age - 1), &audit_file(overflows, age)) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        self.open(overflows)
    }
}

#[cfg(test)]
mod tests {
    use helixfs_store::disk::SimulatedDisk;
    use helixfs_wire::{Identity, Owner};

    use super::*;

    fn text_of(disk: &dyn Disk, age: u32) -> String {
        let file = disk.open(&audit_file(false, age)).unwrap();
        let mut bytes = vec![0; file.length().unwrap() as usize];
        file.read(0, &mut bytes).unwrap();
        String::from_utf8(bytes).unwrap()
    }

    fn revoke_on(disk: &Arc<SimulatedDisk>) {
        let event = Event::Revoke { by: GrantId(1), grant: GrantId(2), ended: 1 };
        Audit::new(disk.clone(), VolumeId([0; 16])).record(&Identity::holder(Owner::ROOT).into(), event);
    }

    #[test]
    fn a_torn_line_does_not_spoil_the_next() {
        let disk = SimulatedDisk::new(1 << 30);
        disk.create(&audit_file(false, 0)).unwrap().write(0, &mut [IoSlice::new(b"{\"ti")]).unwrap();
        revoke_on(&disk);
        let line: serde_json::Value =
            serde_json::from_str(text_of(&*disk, 0).lines().nth(1).unwrap()).unwrap();
        assert_eq!(line["event"], "revoke");
    }

    #[test]
    fn a_holder_cannot_push_the_owners_events_out() {
        let disk = SimulatedDisk::new(1 << 30);
        revoke_on(&disk);
        let (audit, caller) =
            (Audit::new(disk.clone(), VolumeId([0; 16])), Identity::holder(Owner::ROOT).into());
        audit.allowance.lock().0 = 1000.0;
        (0..100).for_each(|_| {
            audit.record(&caller, Event::Revoke { by: GrantId(7), grant: GrantId(8), ended: 1 })
        });
        audit.record(&caller, Event::Copied { by: OWNER_GRANT });
        let kept = text_of(&*disk, 0);
        assert!(kept.lines().count() < 20 && kept.contains("copied"), "{kept}");
        assert!(disk.open(&audit_file(true, 0)).unwrap().length().unwrap() > 10_000);
    }

    #[test]
    fn full_files_are_kept_up_to_a_bound() {
        let disk = SimulatedDisk::new(1 << 30);
        for _ in 0..=limits::AUDIT_FILES {
            revoke_on(&disk);
            disk.open(&audit_file(false, 0)).unwrap().set_length(limits::AUDIT_FILE_BYTES).unwrap();
        }
        revoke_on(&disk);
        assert_eq!(disk.names().unwrap().len(), limits::AUDIT_FILES as usize);
        assert_eq!(text_of(&*disk, 0).lines().count(), 1);
    }
}
