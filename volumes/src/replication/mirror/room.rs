//! Keeps a mirror out of the disk's reserve, and finds room for one that has fallen behind for lack of it.

use helixfs_store::Tuning;
use helixfs_store::disk::Disk;
use helixfs_store::format::{Address, Header, SegmentId};
use helixfs_store::limits::RESERVE_BYTES;
use helixfs_store::log::Segments;
use helixfs_wire::{Error, Extent, Result};

/// How much is written between two looks at the disk.
const STEP: u64 = 1 << 20;

/// Beside the reserve, it leaves what the index needs to take in a removal.
fn room(disk: &dyn Disk) -> Result<u64> {
    Ok(disk.free_bytes()?.saturating_sub(RESERVE_BYTES + 2 * u64::from(Tuning::default().segment_bytes)))
}

/// What may be written before the next look.
#[derive(Default)]
pub struct Allowance(u64);

impl Allowance {
    pub fn take(&mut self, disk: &dyn Disk, extent: Extent) -> Result<()> {
        if self.0 < extent.length.into() {
            self.0 = room(disk)?.min(STEP);
        }
        self.0 = self.0.checked_sub(extent.length.into()).ok_or(Error::NoSpace)?;
        Ok(())
    }
}

/// Removes the segments that neither the new copy nor the old one uses. Returns false if the new one then fits only in
/// the old one's place.
pub fn make(
    segments: &Segments,
    new: impl Iterator<Item = Result<Extent>>,
    is_of_old_copy: impl Fn(&SegmentId) -> bool,
) -> Result<bool> {
    let mut wanted = foldhash::HashMap::<SegmentId, u64>::default();
    for extent in new {
        let Extent { address, length, .. } = extent?;
        *wanted.entry(Address(address).segment()).or_default() += u64::from(length) + Header::LENGTH as u64;
    }
    let unwanted = segments.list().into_iter().filter(|segment| !wanted.contains_key(segment));
    let (old, left_over): (Vec<_>, Vec<_>) = unwanted.partition(is_of_old_copy);
    left_over.into_iter().try_for_each(|segment| segments.remove(segment))?;
    let lacking = wanted.iter().map(|(segment, bytes)| bytes.saturating_sub(segments.stored_bytes(*segment)));
    match lacking.sum::<u64>().saturating_sub(room(segments.disk())?) {
        0 => Ok(true),
        short if short <= old.iter().map(|segment| segments.stored_bytes(*segment)).sum() => Ok(false),
        _ => Err(Error::NoSpace),
    }
}
