//! Reads every block, and both copies of every page of the index, from the disk itself.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use helixfs_store::disk::DiskFile;
use helixfs_store::format::pages::PAGE;
use helixfs_store::format::tables::NODES;
use helixfs_store::format::{Address, BLOCK, Block, NodeId, RawKey, SegmentId, TreeNode, checksum};
use helixfs_store::index::{self, Pages, Records, visit_pages};
use helixfs_store::log::{Log, Segments};
use helixfs_wire::{Error, Result};

const NODES_AT_ONCE: usize = 32;
const PAGES_AT_ONCE: u64 = 256;

/// Is told how many bytes have been read. It may wait, and an error from it stops the scrub.
pub type Pace<'a> = &'a dyn Fn(u64) -> Result<()>;

/// Lends the records for a moment, during which no segment that they refer to is deleted.
pub type Look<'a> = &'a dyn Fn(&mut dyn FnMut(&Records) -> Result<()>) -> Result<()>;

/// The pages that are missing or wrong in either file. A crash can leave a free page like that.
pub fn doubtful_pages(pages: &Pages, pace: Pace<'_>) -> Result<BTreeSet<u64>> {
    let (count, mut doubtful) = (pages.count()?, BTreeSet::new());
    for first in (1..count).step_by(PAGES_AT_ONCE as usize) {
        let run = first..count.min(first + PAGES_AT_ONCE);
        pages.forget_cached(run.clone());
        pace(2 * PAGE as u64 * (run.end - run.start))?;
        doubtful.extend(run.filter(|page| {
            let copies = pages.copies(*page);
            let is_whole = copies.are_alike() && copies.intact.is_some();
            !is_whole && !copies.is_blank()
        }));
    }
    Ok(doubtful)
}

/// Repairs the doubtful pages that are in use, and returns their number. No checkpoint may run meanwhile.
pub fn repair_pages(pages: &Pages, doubtful: &BTreeSet<u64>) -> Result<u64> {
    let mut repaired = u64::from(pages.repair_head());
    let is_whole = visit_pages(pages, &mut |page| {
        let copies = doubtful.contains(&page).then(|| pages.repair(page));
        repaired += u64::from(copies.is_some_and(|copies| copies.intact.is_some() && !copies.are_alike()));
    });
    // Only this finds a page that both files have blank, or lack, while redb has it in its cache.
    if !is_whole {
        pages.note_loss();
    }
    if repaired > 0 {
        pages.sync()?;
    }
    Ok(repaired)
}

/// Blocks are known by their family and checksum, which stay the same when the compactor moves them.
pub struct BadBlocks<'a> {
    segments: &'a Segments,
    suspects: BTreeSet<(u64, u32)>,
    /// The log of an open volume, which may not have written all blocks yet.
    log: Option<&'a Log>,
    /// The objects that the archive lacks.
    lost: BTreeSet<SegmentId>,
    has_included: Cell<bool>,
}

impl<'a> BadBlocks<'a> {
    pub fn new(segments: &'a Segments, log: Option<&'a Log>, lost: BTreeSet<SegmentId>) -> Self {
        Self { segments, suspects: BTreeSet::new(), log, lost, has_included: Cell::new(false) }
    }

    fn unwritten(&self) -> Range<Address> {
        self.log.map_or(Address::FIRST..Address::FIRST, Log::unwritten)
    }

    pub fn families(&self) -> BTreeSet<u64> {
        self.suspects.iter().map(|(family, _)| *family).collect()
    }

    /// What the archive has is not read here, as its objects have checksums of their own.
    fn is_examined(&self, block: &Block) -> bool {
        !self.segments.is_archived(block.address.segment()) || self.lost.contains(&block.address.segment())
    }

    /// Whether [`BadBlocks::includes`] has found a block that is still bad.
    pub fn has_included(&self) -> bool {
        self.has_included.get()
    }

    pub fn includes(&self, family: u64, block: Block) -> bool {
        let is_bad = self.suspects.contains(&(family, block.checksum))
            && self.is_examined(&block)
            && !self.unwritten().contains(&block.address)
            && !failing(self.segments.file(block.address.segment()).ok(), &[block]).is_empty();
        self.has_included.set(self.has_included() || is_bad);
        is_bad
    }

    pub fn search(&mut self, look: Look<'_>, pace: Pace<'_>) -> Result<()> {
        // A file that has been removed could still be read through an open descriptor.
        self.segments.close_all();
        let (mut from, mut family, mut seen) = (Some(RawKey::first_of(NODES)), 0, BTreeSet::new());
        while let Some(first) = from.take() {
            let (mut blocks, mut files) = (Vec::new(), BTreeMap::new());
            look(&mut |records| {
                let unwritten = self.unwritten();
                for record in records.scan_while(first.clone(), |key| key.table == NODES)?.take(NODES_AT_ONCE)
                {
                    let (key, value) = record?;
                    if std::mem::replace(&mut family, NodeId::from(&key).family) != family {
                        seen.clear();
                    }
                    from = Some(key.successor());
                    let Ok(node) = index::decode::<TreeNode>(&value) else { continue };
                    for (_, block) in node.body.own_blocks().filter(|(_, it)| {
                        self.is_examined(it)
                            && !unwritten.contains(&it.address)
                            && seen.insert((it.address, it.length, it.checksum))
                    }) {
                        files
                            .entry(block.address.segment())
                            .or_insert_with_key(|segment| self.segments.file(*segment));
                        blocks.push((family, block));
                    }
                }
                Ok(())
            })?;
            for run in blocks.chunk_by(|(family, block), (next_family, next)| {
                family == next_family && block.runs_into(next)
            }) {
                let (family, run) = (run[0].0, Vec::from_iter(run.iter().map(|(_, block)| *block)));
                let file = match files[&run[0].address.segment()].clone() {
                    Err(Error::Damaged(_) | Error::Archived(_)) => None,
                    // A file that is there and cannot be opened is no reason to give up its data.
                    file => Some(file?),
                };
                self.suspects.extend(failing(file, &run).into_iter().map(|block| (family, block.checksum)));
                pace(run.iter().map(|block| block.length as u64).sum())?;
            }
        }
        Ok(())
    }
}

/// The blocks of a contiguous run that fail their checksum, or cannot be read.
fn failing(file: Option<Arc<dyn DiskFile>>, run: &[Block]) -> Vec<Block> {
    let (Some(file), Some(first)) = (file, run.first()) else { return run.to_vec() };
    let (start, mut bytes) = (first.address.offset(), vec![0; run.iter().map(|block| block.length).sum()]);
    file.forget_cached(start..start + bytes.len() as u64);
    match (file.read(start, &mut bytes), run) {
        (Ok(()), _) => {
            let checked = run.iter().zip((0..).step_by(BLOCK));
            checked
                .filter(|(block, at)| checksum(&bytes[*at..][..block.length]) != block.checksum)
                .map(|(block, _)| *block)
                .collect()
        }
        (Err(_), [only]) => vec![*only],
        (Err(_), _) => run.iter().flat_map(|block| failing(Some(Arc::clone(&file)), &[*block])).collect(),
    }
}
