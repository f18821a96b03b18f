//! Sizes and quotas in words.

use bytesize::ByteSize;
use helixfs_wire::{DiskUse, Quota, SpaceUse, Usage};

pub fn limits(quota: Quota) -> String {
    let limits = [quota.bytes.map(size), quota.objects.map(|objects| format!("{objects} objects"))];
    let limits: Vec<_> = limits.into_iter().flatten().collect();
    if limits.is_empty() { "none".into() } else { limits.join(", ") }
}

/// Bytes and objects, each as `USED` or `USED of LIMIT`.
pub fn gauges(usage: Usage, quota: Quota) -> [String; 2] {
    let gauge = |show: fn(u64) -> String, used, limit: Option<u64>| {
        limit.map_or(show(used), |limit| format!("{} of {}", show(used), show(limit)))
    };
    [gauge(size, usage.bytes, quota.bytes), gauge(|count| count.to_string(), usage.objects, quota.objects)]
}

/// As [`gauges`], with `dash` for each if nothing is known.
pub fn gauges_or(dash: &str, space: Option<(Usage, Quota)>) -> [String; 2] {
    space.map_or([dash, dash].map(String::from), |(usage, quota)| gauges(usage, quota))
}

pub fn size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

/// Says that a disk is full, and what holds its space.
pub fn fullness(SpaceUse { files, snapshots_and_forks, index, others }: SpaceUse) -> String {
    let [files, past, index, others] = [files, snapshots_and_forks, index, others].map(size);
    format!(
        "the disk is full: {files} in files, {past} only in snapshots and forks, {index} in the index, and {others} in other volumes and programs"
    )
}

pub fn sync_state(is_synchronous: bool, is_in_sync: bool) -> &'static str {
    match (is_synchronous, is_in_sync) {
        (_, true) => "in sync",
        (true, false) => "out of sync",
        (false, false) => "asynchronous",
    }
}
/// To follow a volume's name.
pub fn disk_use(DiskUse { stored, retained, .. }: &DiskUse) -> String {
    let retained = retained.map_or("an amount that is still being counted".into(), size);
    format!("takes {} of its disk, and only snapshots and forks keep {retained}", size(*stored))
}
