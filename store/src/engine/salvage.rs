//! Copies all that can be read of a damaged index and log into a new index. The old files stay as they are until the
//! new index replaces them.

use std::collections::BTreeSet;
use std::ops::RangeBounds;
use std::sync::Arc;

use helixfs_wire::{Error, Result};

use super::node_ages::NodeAges;
use super::{runs, transaction};
use crate::disk::Disk;
use crate::format::tables::{CHECKPOINT, TWINNED_TABLES};
use crate::format::{
    Address, Checkpoint, INDEX_FILES, NEW_INDEX_FILES, NodeId, RawKey, Salt, SegmentId, keys,
};
use crate::index::salvaged_pages::{self, Hole};
use crate::index::{self, Changes, IndexFile, Pages, Records, Stored, Value};
use crate::log::{self, Gaps, Mark, Segments};

const BATCH_BYTES: usize = 16 << 20;
const CACHE_BYTES: usize = 32 << 20;

/// Why records may be missing, or out of date.
#[derive(Default)]
pub struct Losses {
    pub holes: Vec<Hole>,
    /// Set even if the lost pages held only redb's own records.
    pub has_lost_pages: bool,
    pub gaps: Gaps,
    /// Why a start would refuse the log.
    pub log_fault: Option<Error>,
    /// The end of the log may be lost unnoticed.
    pub lacks_mark: bool,
    /// Some records were found by searching, and may be ones that had been replaced or removed.
    pub is_guesswork: bool,
    /// The volume is repairing itself, and nobody has asked for a repair that may bring back old files.
    pub must_not_guess: bool,
    /// Nodes that a gap in the log separates from what refers to them, and that so may lack a change.
    pub separated: BTreeSet<NodeId>,
}

impl Losses {
    /// Whether a record may be older than the others.
    pub fn may_be_stale(&self) -> bool {
        self.is_guesswork || !self.gaps.lost.is_empty()
    }
}

/// Dropping it removes its files, unless they have been installed.
pub struct NewIndex<'a> {
    file: Option<IndexFile>,
    disk: &'a dyn Disk,
}

impl<'a> NewIndex<'a> {
    pub fn empty(disk: &'a dyn Disk, replaced: Option<&Pages>) -> Result<Self> {
        let mut new = Self { file: None, disk };
        new.file = Some(IndexFile::create(disk, NEW_INDEX_FILES, replaced, CACHE_BYTES)?);
        Ok(new)
    }

    fn batch(&self) -> Result<Batch<'_>> {
        Ok(Batch { file: self.file()?, changes: Changes::default() })
    }

    pub fn add_all(&self, mut records: impl Iterator<Item = Result<(RawKey, Value)>>) -> Result<()> {
        let mut batch = self.batch()?;
        records.try_for_each(|record| record.and_then(|(key, value)| batch.add(key, value)))?;
        batch.flush()
    }

    pub(crate) fn from_salvaged(
        old: &Pages,
        segments: &'a Segments,
        salt: Salt,
        may_guess: bool,
    ) -> Result<(Self, Losses)> {
        let new = Self::empty(segments.disk(), Some(old))?;
        let mut batch = new.batch()?;
        let found = salvaged_pages::gather(old, &mut |key, value| batch.add(key, Some(value.into())))?;
        batch.flush()?;
        let mut losses = Losses { holes: found.holes, is_guesswork: found.is_cut_off, ..Losses::default() };
        (losses.has_lost_pages, losses.must_not_guess) = (old.has_lost(), !may_guess);
        losses.is_guesswork |= replay_start(&Records::new(batch.file.stored()?))?.is_none();
        if losses.is_guesswork && !may_guess {
            return Err(Error::Damaged("too much of the index is bad in both copies".into()));
        } else if losses.is_guesswork {
            losses.separated = batch.fill(&losses.holes, old, segments, salt)?;
        }
        losses.has_lost_pages |= batch.restore_twinned()?;
        Ok((new, losses))
    }

    fn file(&self) -> Result<&IndexFile> {
        self.file.as_ref().ok_or(Error::NotOpen)
    }

    pub fn stored(&self) -> Result<Stored> {
        self.file()?.stored()
    }

    /// Writes the changes that have been made to an image of this index.
    pub fn write(&self, mut image: Records, replay_from: Address) -> Result<()> {
        self.file()?.write_checkpoint(&image.begin_checkpoint(), replay_from)
    }

    /// Likewise, for an image that a repair has corrected.
    pub fn write_repaired(&self, mut image: Records, replay_from: Address) -> Result<()> {
        runs::note_rebuild(&mut image, replay_from)?;
        self.write(image, replay_from)
    }

    /// After a crash between the two renames, the second file is known to be out of date.
    pub fn install(mut self, cache_bytes: usize) -> Result<IndexFile> {
        drop(self.file.take());
        for (new, name) in NEW_INDEX_FILES.into_iter().zip(INDEX_FILES) {
            self.disk.rename(new, name)?;
            self.disk.sync_names()?;
        }
        IndexFile::open(Arc::new(Pages::open(self.disk, INDEX_FILES)?), cache_bytes)
    }
}

impl Drop for NewIndex<'_> {
    fn drop(&mut self) {
        drop(self.file.take());
        discard_new_index(self.disk);
    }
}

pub(super) fn discard_new_index(disk: &dyn Disk) {
    let mut names = disk.names().unwrap_or_default();
    names.retain(|name| NEW_INDEX_FILES.contains(&name.as_str()));
    // A file that cannot be removed only takes space, and the next start tries again.
    names.iter().for_each(|name| drop(disk.remove(name)));
}

struct Batch<'a> {
    file: &'a IndexFile,
    changes: Changes,
}

impl Batch<'_> {
    fn add(&mut self, key: RawKey, value: Value) -> Result<()> {
        self.changes.insert(key, value);
        if self.changes.bytes() > BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let changes = std::mem::take(&mut self.changes);
        self.file.write(changes.in_order(None).map(|(key, value)| (key, value.as_deref())))
    }

    /// Fills holes from the leaves that no branch leads to, and between those from what is left of the whole log.
    /// Returns [`Losses::separated`].
    fn fill(
        &mut self,
        holes: &[Hole],
        old: &Pages,
        segments: &Segments,
        salt: Salt,
    ) -> Result<BTreeSet<NodeId>> {
        let is_wanted = |key: &RawKey| salvaged_pages::runs(holes).any(|run| run.contains(key));
        let covered = salvaged_pages::scavenge(old, &mut |key, value| {
            if is_wanted(&key) { self.add(key, Some(value.into())) } else { Ok(()) }
        })?;
        let mut ages = NodeAges::default();
        log::salvage(segments, salt, (Address::FIRST, None), &mut |payload, gaps| {
            let changes = transaction::changes_in(payload).unwrap_or_default().into_iter();
            let mut changes = changes.filter(|(key, _)| is_wanted(key) && !covered.includes(key));
            changes.try_for_each(|(key, value)| {
                ages.note(&key, value.as_deref(), gaps.lost.len());
                self.add(key, value)
            })
        })?;
        self.flush().map(|()| ages.into_separated())
    }

    /// Restores each record that is stored twice from its other copy, and says whether any two differed.
    fn restore_twinned(&mut self) -> Result<bool> {
        let (records, mut differed) = (Records::new(self.file.stored()?), false);
        for table in TWINNED_TABLES {
            let pair = [RawKey::first_of(table), keys::twin(table)];
            let [own, twin] = pair.each_ref().map(|key| records.get(key, |value| Ok(Box::from(value))));
            let (own, twin) = (own?, twin?);
            differed |= own != twin;
            // The later of the two checkpoints counts, and both are about to be written anew.
            if table != CHECKPOINT {
                let value = own.or(twin);
                pair.into_iter().try_for_each(|key| self.add(key, value.clone()))?;
            }
        }
        self.flush().map(|()| differed)
    }
}

fn replay_start(records: &Records) -> Result<Option<Address>> {
    let read = |key| records.get(&key, |value| Ok(index::decode::<Checkpoint>(value).ok()));
    let copies = [read(RawKey::first_of(CHECKPOINT))?, read(keys::twin(CHECKPOINT))?];
    Ok(copies.into_iter().flatten().flatten().map(|checkpoint| checkpoint.replay_from).max())
}

/// The records of a store that is not open, from its own index. It takes no space, and fails on any damage.
pub fn read_in_place(segments: &Segments, salt: Salt) -> Result<(Records, IndexFile)> {
    let file = IndexFile::open(Arc::new(Pages::open(segments.disk(), INDEX_FILES)?), CACHE_BYTES)?;
    let mut records = Records::new(file.stored()?);
    let from =
        replay_start(&records)?.ok_or_else(|| Error::Inconsistent("the index has no checkpoint".into()))?;
    log::replay(segments, salt, from, Mark::open(segments.disk())?.address(), |payload| {
        transaction::redo(&mut records, payload)
    })?;
    Ok((records, file))
}

/// The records of a store that is not open, with all commits since its checkpoint that can be read.
pub struct SalvagedStore<'a> {
    pub index: NewIndex<'a>,
    pub records: Records,
    pub losses: Losses,
    /// Beyond every segment that anything knows of.
    pub fresh: SegmentId,
}

impl<'a> SalvagedStore<'a> {
    pub fn read(old: &Pages, segments: &'a Segments, salt: Salt, may_guess: bool) -> Result<Self> {
        let (index, mut losses) = NewIndex::from_salvaged(old, segments, salt, may_guess)?;
        let mut records = Records::new(index.stored()?);
        let (mark, listed) = (Mark::open(segments.disk()).ok().map(|mark| mark.address()), segments.list());
        // No segment after the checkpoint is ever deleted, and doing a commit again is harmless.
        let last_run = listed.chunk_by(|one, next| one.next() == *next).next_back();
        let guess = last_run.map_or(Address::FIRST, |run| run[0].start().max(Address::FIRST));
        let from = replay_start(&records)?.unwrap_or(guess);
        // A commit that does not decode is skipped. The check then finds its records missing.
        let mut redo = |payload: &[u8], _: &Gaps| transaction::redo(&mut records, payload).or(Ok(()));
        let gaps = log::salvage(segments, salt, (from, mark), &mut redo)?;
        (losses.gaps, losses.lacks_mark) =
            (if losses.is_guesswork { Gaps::default() } else { gaps }, mark.is_none());
        losses.log_fault = match mark.map(|mark| log::replay(segments, salt, from, mark, |_| Ok(()))) {
            Some(Err(fault @ Error::Damaged(_))) => Some(fault),
            other => other.transpose().map(|_| None)?,
        };

        let used = records.scan(keys::usage(SegmentId(0)).raw, u32::MAX.into())?.last().transpose()?;
        let known = [
            mark.map(Address::segment),
            listed.last().copied(),
            used.map(|(key, _)| SegmentId(key.id as u32)),
        ];
        let fresh = known.into_iter().flatten().fold(from.segment(), SegmentId::max).next();
        Ok(Self { index, records: records.image(None), losses, fresh })
    }
}
