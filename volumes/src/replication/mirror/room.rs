//! Keeps a mirror out of the disk's reserve, and finds room for one that has fallen behind for lack of it.

use helixfs_store::disk::Disk;
use helixfs_store::format::feed::Change;
use helixfs_store::format::{Address, Header, INDEX_FILES, SegmentId};
use helixfs_store::limits::RESERVE_BYTES;
use helixfs_store::log::Segments;
use helixfs_wire::{Error, Extent, Result};

use crate::fs::content::Extents;

/// How much is written between two looks at the disk.
const STEP: u64 = 1 << 20;

/// What a mirror leaves free: all that other volumes keep back when it writes blocks, and less for records, so that it can
/// still take in a removal.
const LEFT_BY_BLOCKS: u64 = 2 * RESERVE_BYTES;
const LEFT_BY_RECORDS: u64 = RESERVE_BYTES + RESERVE_BYTES / 3;

fn room(disk: &dyn Disk, left: u64) -> Result<u64> {
    Ok(disk.free_bytes()?.saturating_sub(left))
}

/// At most what a record takes in both copies of the index, whose pages are at least half full.
fn record_bytes(Change { key, record }: &Change) -> u64 {
    record.as_ref().map_or(0, |record| 4 * (key.len() + record.len() + 16) as u64)
}

/// What may be written before the next look.
#[derive(Default)]
pub struct Allowance(u64);

impl Allowance {
    pub fn take_data(&mut self, disk: &dyn Disk, bytes: u64) -> Result<()> {
        self.take_bytes(disk, bytes, LEFT_BY_BLOCKS)
    }

    pub fn take_record(&mut self, disk: &dyn Disk, change: &Change) -> Result<()> {
        self.take_bytes(disk, record_bytes(change), LEFT_BY_RECORDS)
    }

    fn take_bytes(&mut self, disk: &dyn Disk, bytes: u64, left: u64) -> Result<()> {
        if self.0 < bytes {
            self.0 = room(disk, left)?.min(STEP.max(bytes));
        }
        self.0 = self.0.checked_sub(bytes).ok_or(Error::NoSpace)?;
        Ok(())
    }
}

/// Whether the whole volume would fit if the folder were emptied.
pub fn fits_alone(segments: &Segments, whole: impl Iterator<Item = Result<Change>>) -> Result<bool> {
    let (disk, mut found, mut needed) = (segments.disk(), Extents::default(), LEFT_BY_BLOCKS);
    for change in whole {
        let change = change?;
        needed += record_bytes(&change) + found.add(&change)?.iter().map(extent_bytes).sum::<u64>();
    }
    needed += found.finish().iter().map(extent_bytes).sum::<u64>();
    let index = INDEX_FILES.map(|name| disk.open(name).and_then(|file| file.stored_bytes()).unwrap_or(0));
    let held = segments.list().into_iter().map(|segment| segments.stored_bytes(segment)).chain(index);
    Ok(needed <= disk.free_bytes()?.saturating_add(held.sum()))
}

fn extent_bytes(extent: &Extent) -> u64 {
    u64::from(extent.length) + Header::LENGTH as u64
}

/// Removes the segments that neither the new copy nor the old one uses. Fails if the new one does not fit then.
pub fn make(
    segments: &Segments,
    new: impl Iterator<Item = Result<Extent>>,
    is_of_old_copy: impl Fn(&SegmentId) -> bool,
) -> Result<()> {
    let mut wanted = foldhash::HashMap::<SegmentId, u64>::default();
    for extent in new {
        let extent = extent?;
        *wanted.entry(Address(extent.address).segment()).or_default() += extent_bytes(&extent);
    }
    let mut left_over =
        segments.list().into_iter().filter(|it| !wanted.contains_key(it) && !is_of_old_copy(it));
    left_over.try_for_each(|segment| segments.remove(segment))?;
    let lacking = wanted.iter().map(|(segment, bytes)| bytes.saturating_sub(segments.stored_bytes(*segment)));
    if lacking.sum::<u64>() <= room(segments.disk(), LEFT_BY_BLOCKS)? { Ok(()) } else { Err(Error::NoSpace) }
}
