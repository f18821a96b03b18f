//! Writes blocks into a copy's segments, where the original has them.

use std::collections::BTreeMap;
use std::io::IoSlice;
use std::sync::Arc;

use helixfs_wire::{Error, Extent, Result};
use parking_lot::Mutex;

use super::Segments;
use crate::disk::DiskFile;
use crate::format::{Address, BLOCK, FANOUT, Header, Salt, SegmentId, checksum_of_data};
use crate::limits;

/// Each extent gets a header of its own, by which compaction finds it. But an extent that is not `is_new` to the copy
/// may be the rest of a longer record, whose other blocks a header must not overwrite.
pub struct ExtentWriter<'a> {
    pub segments: &'a Segments,
    salt: Salt,
    unsynced: Mutex<BTreeMap<SegmentId, Arc<dyn DiskFile>>>,
}

impl<'a> ExtentWriter<'a> {
    pub fn new(segments: &'a Segments, salt: Salt) -> Self {
        Self { segments, salt, unsynced: Mutex::default() }
    }

    /// The file, and where in it the header belongs.
    fn locate(&self, extent: Extent) -> Result<(Arc<dyn DiskFile>, Address)> {
        let address = Address(extent.address);
        if address.offset() < Header::LENGTH as u64 || extent.length as usize > FANOUT * BLOCK {
            return Err(Error::Damaged(format!("an extent at {address} has an impossible offset or length")));
        }
        let known = self.unsynced.lock().get(&address.segment()).cloned();
        if known.is_none() && self.unsynced.lock().len() >= limits::UNSYNCED_SEGMENTS {
            self.sync()?;
        }
        let file = known.map_or_else(|| self.segments.open_or_create(address.segment()), Ok)?;
        self.unsynced.lock().insert(address.segment(), Arc::clone(&file));
        Ok((file, Address(address.0 - Header::LENGTH as u64)))
    }

    pub fn put(&self, extent: Extent, bytes: &[u8], is_new: bool) -> Result<()> {
        let ((mut file, start), mut before) = (self.locate(extent)?, [0; Header::LENGTH]);
        if file.is_shared()? {
            file = self.segments.unshare(start.segment(), &*file)?;
            self.unsynced.lock().insert(start.segment(), Arc::clone(&file));
        }
        if is_new || file.read(start.offset(), &mut before).is_err() || before == [0; Header::LENGTH] {
            before = Header::from(extent).encode(start, self.salt);
        }
        Ok(file.write(start.offset(), &mut [IoSlice::new(&before), IoSlice::new(bytes)])?)
    }

    /// Whether the copy already has the extent, with the right checksum.
    pub fn holds(&self, extent: Extent, is_new: bool) -> Result<bool> {
        let ((file, start), mut bytes) =
            (self.locate(extent)?, vec![0; Header::LENGTH + extent.length as usize]);
        let is_read = file.read(start.offset(), &mut bytes).is_ok();
        let (header, blocks) = bytes.split_at(Header::LENGTH);
        let is_found = !is_new || Header::decode(header, start, self.salt) == Some(extent.into());
        Ok(is_read && is_found && checksum_of_data(blocks) == extent.checksum)
    }

    pub fn sync(&self) -> Result<()> {
        let files = std::mem::take(&mut *self.unsynced.lock());
        files.values().try_for_each(|file| file.sync())?;
        if files.is_empty() { Ok(()) } else { Ok(self.segments.disk().sync_names()?) }
    }
}
