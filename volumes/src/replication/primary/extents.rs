//! Reads blocks by their addresses, for a copy.

use bytes::Bytes;
use helixfs_store::Store;
use helixfs_store::format::{Address, keys};
use helixfs_wire::{Error, Extent, Result};

use crate::fs::content;
use crate::maintenance::Healer;

/// The bytes of the extents, one after another. It waits for the disk.
pub fn read(store: &Store, healer: &Healer, extents: &[Extent]) -> Result<Bytes> {
    let mut bytes = Vec::with_capacity(extents.iter().map(|extent| extent.length as usize).sum());
    extents.iter().try_for_each(|extent| read_one(store, healer, *extent, &mut bytes))?;
    Ok(bytes.into())
}

/// Blocks that the volume no longer uses may be gone, which is no damage.
fn read_one(store: &Store, healer: &Healer, extent: Extent, bytes: &mut Vec<u8>) -> Result<()> {
    let Err(error) = content::read_extent(&store.log, extent, bytes) else { return Ok(()) };
    let segment = Address(extent.address).segment();
    let in_use = || store.read_records(|records| content::extents_of(records, extent.family));
    match error {
        Error::Archived(_) if store.read(|index| index.get(&keys::archived(segment)))?.is_some() => {
            Err(error)
        }
        _ if !in_use()?.iter().any(|own| overlap(*own, extent)) => Err(Error::Stale),
        // Healing would give the blocks another address than the reader knows them by.
        Error::Damaged(_) => {
            // The bad blocks may be in a cached segment of the archive, which healing drops.
            store.log.suspects.note(&[extent.family]);
            healer.fetch(extent).ok().flatten().map(|(right, _)| bytes.extend(right)).ok_or(error)
        }
        _ => Err(error),
    }
}

fn overlap(one: Extent, other: Extent) -> bool {
    let is_within =
        |first: Extent, later: Extent| later.address.wrapping_sub(first.address) < first.length.into();
    is_within(one, other) || is_within(other, one)
}
