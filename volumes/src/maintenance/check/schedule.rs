//! The file that says when a volume was last checked on schedule.

use std::time::SystemTime;

use helixfs_store::disk::{self, Disk};
use helixfs_store::format::CHECKED_FILE;
use helixfs_wire::Result;

const LONGEST: u64 = 64;

pub fn last_check(disk: &dyn Disk) -> Option<SystemTime> {
    let text = disk::read_start(disk, CHECKED_FILE, LONGEST).ok()?;
    humantime::parse_rfc3339(str::from_utf8(&text).ok()?.trim()).ok()
}

pub fn note_check(disk: &dyn Disk, time: SystemTime) -> Result<()> {
    let line = format!("{}\n", humantime::format_rfc3339_seconds(time));
    Ok(disk::write_synced(disk, CHECKED_FILE, line.as_bytes())?)
}
