//! How each volume of a server is doing, in numbers and fixed words. None of it names a file or holds a secret.

use std::sync::Arc;
use std::time::Duration;

use helixfs_wire::{DiskUse, Health, PlainName, Quota, Result, SpaceUse, Timestamp, Usage, VolumeId};

use super::registry::Registry;
use crate::replication::{LocalVolume, moved_away};
use crate::volume::Volume;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Serving,
    /// It will not open.
    Down,
    /// Its disk has failed, so it takes no changes.
    Failed,
    /// It waits for a mirror or for etcd or, if it is a mirror, for its primary.
    NoLease,
    /// A mirror that has no copy to serve from yet.
    NoCopy,
    /// It is another server's now, or is about to be.
    Moved,
}

#[derive(Clone)]
pub struct Statistics {
    pub name: PlainName,
    pub id: Option<VolumeId>,
    pub is_mirror: bool,
    /// For a mirror, by its primary's last word.
    pub is_in_sync: bool,
    pub condition: Condition,
    volume: Option<Arc<Volume>>,
}

/// The counts are since the volume was opened.
pub struct VolumeStatistics {
    pub usage: Usage,
    pub quota: Quota,
    /// What the disk has room for, whatever the quota.
    pub free_bytes: u64,
    pub disk: DiskUse,
    /// The latest of any schedule, if it has one.
    pub last_backup: Option<Option<Timestamp>>,
    /// The longest that its lock has been held at once in the last minute or two.
    pub longest_hold: Duration,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub syncs: u64,
    pub sync_time: Duration,
    pub open_files: usize,
    pub byte_locks: usize,
    pub instances: usize,
    pub waiting_instances: usize,
    pub in_doubt: u64,
    pub refusals: u64,
    /// Requests that have failed for damage, or for the disk.
    pub faults: u64,
    /// Findings that have no remedy yet.
    pub damaged: usize,
    pub has_alarm: bool,
    pub archive: Option<Archived>,
    pub term: u64,
    pub mirrors: Vec<Mirrored>,
}

pub struct Archived {
    pub bytes: u64,
    pub local_bytes: u64,
    pub is_in_reach: bool,
}

pub struct Mirrored {
    pub name: PlainName,
    pub is_serving: bool,
    pub is_synchronous: bool,
    pub is_in_sync: bool,
    /// `None` while the mirror has no copy.
    pub lag: Option<Duration>,
}

pub fn of_all(registry: &Registry) -> Vec<Statistics> {
    let volumes = registry.volumes.all().into_iter().map(|(name, hosted)| {
        let absence = |cause| if cause == moved_away() { Condition::Moved } else { Condition::Down };
        Statistics::new(name, hosted.id(), false, hosted.serving().map_err(absence))
    });
    let mirrors = registry.mirrors.list().into_iter().map(|mirror| {
        let volume = mirror.volume().map_err(|_| Condition::NoCopy);
        let statistics = Statistics::new(mirror.name.clone(), Some(mirror.assignment.volume()), true, volume);
        Statistics { is_in_sync: mirror.is_in_sync(), ..statistics }
    });
    let mut all = Vec::from_iter(volumes.chain(mirrors));
    all.sort_by(|one, other| one.name.cmp(&other.name));
    all
}

impl Statistics {
    fn new(
        name: PlainName,
        id: Option<VolumeId>,
        is_mirror: bool,
        volume: Result<Arc<Volume>, Condition>,
    ) -> Self {
        let condition = match &volume {
            Err(absence) => *absence,
            Ok(volume) if volume.core.store.log.check_health().is_err() => Condition::Failed,
            Ok(volume) if volume.lacks_lease() => Condition::NoLease,
            Ok(_) => Condition::Serving,
        };
        Self { name, id, is_mirror, is_in_sync: false, condition, volume: volume.ok() }
    }

    /// Objects that its archive should have, and has not.
    pub fn missing_objects(&self) -> u64 {
        self.volume.as_ref().map_or(0, |volume| volume.core.tier.missing_objects())
    }

    /// What holds the space of its disk, if that is full.
    pub fn fullness(&self) -> Option<SpaceUse> {
        self.volume.as_ref()?.core.fullness().ok()?
    }

    /// `None` unless the volume is open and its records can be read. It may wait for the volume's lock.
    pub fn figures(&self) -> Option<VolumeStatistics> {
        let volume = self.volume.as_ref()?;
        let (core, (usage, quota)) = (&volume.core, volume.usage().ok()?);
        let Health { findings, alarm, archive, mirrors, replication, backups, .. } = core.health().ok()?;
        let (syncs, (instances, waiting_instances)) =
            (core.store.log.syncs(), core.open.instances().counts());
        let (read_bytes, written_bytes) = core.status.traffic();
        Some(VolumeStatistics {
            usage,
            quota,
            free_bytes: core.store.log.space.free_bytes(),
            disk: core.disk_use().ok()?,
            last_backup: backups.iter().map(|schedule| schedule.latest).max(),
            longest_hold: core.store.holds.longest(),
            read_bytes,
            written_bytes,
            syncs: syncs.count,
            sync_time: syncs.time,
            open_files: core.open.opens().count(),
            byte_locks: core.open.opens().with_locks(|locks| locks.count()),
            instances,
            waiting_instances,
            in_doubt: core.store.read(|index| Ok(index.timeline.prepared)).ok()?,
            refusals: volume.refusals(),
            faults: core.maintenance.faults(),
            damaged: findings.iter().filter(|finding| finding.remedy.is_none()).count(),
            has_alarm: alarm.is_some(),
            archive: archive.map(|archive| Archived {
                bytes: archive.archived_bytes,
                local_bytes: archive.local_bytes,
                is_in_reach: archive.failure.is_none(),
            }),
            term: replication.term,
            mirrors: Vec::from_iter(mirrors.into_iter().map(|mirror| Mirrored {
                is_synchronous: replication.synchronous.contains(&mirror.name),
                is_in_sync: replication.in_sync.contains(&mirror.name),
                name: mirror.name,
                is_serving: mirror.is_serving,
                lag: mirror.lag,
            })),
        })
    }
}
