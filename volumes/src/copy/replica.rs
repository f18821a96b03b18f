//! A folder that is being made a copy of a volume. Its blocks lie where the original's do.

use std::collections::BTreeMap;
use std::io::IoSlice;
use std::sync::Arc;

use helixfs_protocol::{Error, Extent, Point, Result, VolumeKeys};

use super::{Change, Extents};
use crate::disk::{Disk, DiskFile};
use crate::format::tables::{self, NODES};
use crate::format::{
    Address, BLOCK, FANOUT, Header, INDEX_FILES, RawKey, Salt, Secrets, SegmentId, TreeNode, VOLUME_FILES,
    keys,
};
use crate::index::{self, Pages, Records, Value};
use crate::log::{Mark, Segments};
use crate::store::salvage::NewIndex;
use crate::{content, limits, secrets};

pub struct Replica {
    segments: Segments,
    secrets: Secrets,
}

impl Replica {
    /// The folder is empty, or has an earlier copy of the same volume.
    pub fn open(disk: Arc<dyn Disk>, keys: &VolumeKeys) -> Result<Self> {
        let secrets = Secrets::decode(&keys.0, VOLUME_FILES[0])?;
        if secrets::read(&*disk, VOLUME_FILES).is_ok_and(|own| own.encode() != keys.0) {
            return Err(Error::invalid("the folder holds another volume"));
        }
        Ok(Self { segments: Segments::find(disk)?, secrets })
    }

    /// Takes in all of a volume's records. An earlier copy stays whole until [`Filling::finish`].
    pub fn fill(&self, changes: impl Iterator<Item = Result<Change>>) -> Result<Filling<'_>> {
        let disk = self.segments.disk();
        let has_index = disk.names()?.iter().any(|name| INDEX_FILES.contains(&name.as_str()));
        let earlier = has_index.then(|| Pages::open(disk, INDEX_FILES)).transpose()?;
        let index = NewIndex::empty(disk, earlier.as_ref())?;
        index.add_all(changes.map(|change| checked(change?)))?;
        let (records, writer) =
            (Records::new(index.stored()?), Writer::new(&self.segments, self.secrets.salt()));
        Ok(Filling { secrets: &self.secrets, records, index, writer })
    }
}

pub fn checked(Change { key, record }: Change) -> Result<(RawKey, Value)> {
    let is_sound = |key: &RawKey| record.as_ref().is_none_or(|record| tables::is_well_formed(key, record));
    let key = RawKey::decode(&key).filter(is_sound);
    Ok((key.ok_or_else(|| Error::Damaged("a record does not decode".into()))?, record.map(Into::into)))
}

/// A copy that has its records, and waits for its blocks.
pub struct Filling<'a> {
    secrets: &'a Secrets,
    records: Records,
    index: NewIndex<'a>,
    pub(super) writer: Writer<'a>,
}

impl Filling<'_> {
    /// Hands `read` all that the records name, in order.
    pub fn with_extents<T>(
        &mut self,
        read: impl FnOnce(&mut dyn Iterator<Item = Result<Extent>>, &mut Writer<'_>) -> T,
    ) -> Result<T> {
        let (mut nodes, mut found) =
            (self.records.scan(RawKey::first_of(NODES), u64::MAX)?, Extents::default());
        let mut next_family = || {
            for node in nodes.by_ref() {
                let (key, node) = node?;
                let complete = found.add_node(key.id, &index::decode::<TreeNode>(&node)?.body);
                if !complete.is_empty() {
                    return Ok(Some(complete));
                }
            }
            Ok(Some(found.finish()).filter(|rest| !rest.is_empty()))
        };
        let mut extents = std::iter::from_fn(|| next_family().transpose()).flat_map(|family| match family {
            Ok(extents) => Vec::from_iter(extents.into_iter().map(Ok)),
            Err(error) => vec![Err(error)],
        });
        Ok(read(&mut extents, &mut self.writer))
    }

    /// The bytes of all extents.
    pub fn data_bytes(&mut self) -> Result<u64> {
        self.with_extents(|extents, _| extents.map(|extent| Ok(u64::from(extent?.length))).sum())?
    }

    pub fn extents_of(&self, family: u64) -> Result<Vec<Extent>> {
        content::extents_of(&self.records, family)
    }

    /// The bytes have been checked.
    pub fn put(&mut self, extent: Extent, bytes: &[u8]) -> Result<()> {
        self.writer.put(extent, bytes, true)
    }

    /// Makes it the copy of this point, stably.
    pub fn finish(self, point: Point) -> Result<()> {
        let Self { secrets, mut records, index, mut writer } = self;
        let disk = writer.segments.disk();
        writer.sync()?;
        records.set(keys::copied().raw, Some(index::encode(&point)?.into()));
        index.write(records, SegmentId::LAST.start())?;
        Mark::create(disk, Address::FIRST)?;
        secrets::mend(disk, VOLUME_FILES, secrets)?;
        index.install(0).map(drop)
    }
}

/// Puts each extent behind a header of its own, by which the cleaner finds it.
pub struct Writer<'a> {
    segments: &'a Segments,
    salt: Salt,
    unsynced: BTreeMap<SegmentId, Arc<dyn DiskFile>>,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(segments: &'a Segments, salt: Salt) -> Self {
        Self { segments, salt, unsynced: BTreeMap::new() }
    }

    /// Unless it `is_new`, it may be the rest of a longer record, whose other blocks a header must not overwrite.
    pub(crate) fn put(&mut self, extent: Extent, bytes: &[u8], is_new: bool) -> Result<()> {
        let address = Address(extent.address);
        let start =
            address.offset().checked_sub(Header::LENGTH as u64).filter(|_| bytes.len() <= FANOUT * BLOCK);
        let start = start.ok_or_else(|| Error::Damaged(format!("no blocks can lie at {address}")))?;
        if self.unsynced.len() >= limits::OPEN_SEGMENTS {
            self.sync()?;
        }
        let file = self.segments.open_or_create(address.segment())?;
        self.unsynced.insert(address.segment(), Arc::clone(&file));
        let (mut before, at) = ([0; Header::LENGTH], address.segment().start().plus(start as usize));
        if is_new || file.read(start, &mut before).is_err() || before == [0; Header::LENGTH] {
            before = Header::from(extent).encode(at, self.salt);
        }
        Ok(file.write(start, &mut [IoSlice::new(&before), IoSlice::new(bytes)])?)
    }

    pub(crate) fn sync(&mut self) -> Result<()> {
        let files = std::mem::take(&mut self.unsynced);
        files.values().try_for_each(|file| file.sync())?;
        if files.is_empty() { Ok(()) } else { Ok(self.segments.disk().sync_names()?) }
    }
}
