//! A folder that is being made a copy of a volume. Its blocks lie where the original's do.

use std::sync::Arc;

use helixfs_store::disk::{self, Disk};
use helixfs_store::format::feed::Change;
use helixfs_store::format::tables;
use helixfs_store::format::{Address, INDEX_FILES, RawKey, Secrets, SegmentId, VOLUME_FILES, keys};
use helixfs_store::index::{self, Pages, Records, Value};
use helixfs_store::log::{ExtentWriter, Mark, Segments};
use helixfs_store::salvage::NewIndex;
use helixfs_wire::{Error, Extent, Point, Result, VolumeKeys};

use crate::access::secrets;
use crate::fs::content;

pub struct Replica {
    segments: Segments,
    secrets: Secrets,
}

impl Replica {
    /// The folder is empty, or has an earlier copy of the same volume.
    pub fn open(disk: Arc<dyn Disk>, keys: &VolumeKeys) -> Result<Self> {
        let secrets = Secrets::decode(&keys.0, VOLUME_FILES[0])?;
        secrets::refuse_newer(&*disk, &VOLUME_FILES)?;
        if secrets::read(&*disk, VOLUME_FILES).is_ok_and(|own| own.encode() != secrets.encode()) {
            return Err(Error::invalid("the folder holds another volume; choose an empty folder"));
        }
        Ok(Self { segments: Segments::find(disk)?, secrets })
    }

    /// Takes in all of a volume's records. An earlier copy stays whole until [`Filling::finish`].
    pub fn fill(&self, changes: impl Iterator<Item = Result<Change>>) -> Result<Filling<'_>> {
        let disk = self.segments.disk();
        let earlier =
            disk::has_any(disk, &INDEX_FILES)?.then(|| Pages::open(disk, INDEX_FILES)).transpose()?;
        let index = NewIndex::empty(disk, earlier.as_ref())?;
        index.add_all(changes.map(|change| checked(change?)))?;
        let (records, extent_writer) =
            (Records::new(index.stored()?), ExtentWriter::new(&self.segments, self.secrets.salt()));
        Ok(Filling { secrets: &self.secrets, records, index, extent_writer })
    }
}

fn checked(Change { key, record }: Change) -> Result<(RawKey, Value)> {
    let is_sound = |key: &RawKey| record.as_ref().is_none_or(|record| tables::is_well_formed(key, record));
    let key = RawKey::decode(&key).filter(is_sound);
    Ok((key.ok_or_else(|| Error::Damaged("a record does not decode".into()))?, record.map(Into::into)))
}

/// A copy that has its records, and waits for its blocks.
pub struct Filling<'a> {
    secrets: &'a Secrets,
    records: Records,
    index: NewIndex<'a>,
    pub(crate) extent_writer: ExtentWriter<'a>,
}

impl Filling<'_> {
    /// All extents that the records name, in order.
    pub(crate) fn extents(&self) -> Result<impl Iterator<Item = Result<Extent>>> {
        content::all_extents(&self.records)
    }

    pub fn data_bytes(&self) -> Result<u64> {
        self.extents()?.map(|extent| Ok(u64::from(extent?.length))).sum()
    }

    pub fn extents_of(&self, family: u64) -> Result<Vec<Extent>> {
        content::extents_of(&self.records, family)
    }

    /// The bytes have been checked.
    pub fn put(&self, extent: Extent, bytes: &[u8]) -> Result<()> {
        self.extent_writer.put(extent, bytes, true)
    }

    /// Makes the folder a stable copy of the volume at this point.
    pub fn finish(self, point: Point) -> Result<()> {
        let Self { secrets, mut records, index, extent_writer } = self;
        let disk = extent_writer.segments.disk();
        extent_writer.sync()?;
        records.set(keys::copied().raw, Some(index::encode(&point)?.into()));
        index.write(records, SegmentId::LAST.start())?;
        Mark::create(disk, Address::FIRST)?;
        secrets::repair(disk, VOLUME_FILES, secrets)?;
        index.install(0).map(drop)
    }
}
