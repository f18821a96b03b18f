//! Moves the blocks that are in use out of some segments, a family at a time.
//!
//! So a leaf is logged once, however many of its blocks move, and those that move lie in the file's order afterwards.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use foldhash::HashMap;
use helixfs_store::Store;
use helixfs_store::format::{Address, BLOCK, Block, RecordKind, SegmentId, block_checksums};
use helixfs_wire::{Error, Location, Result};

use crate::fs::content::{self, Moving};
use crate::maintenance::healer::Healer;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Packing {
    /// Small batches, which keep no request waiting.
    Quick,
    /// Scattered blocks get a segment of their own. Their leaves would otherwise lie between them in the log, and keep
    /// a quarter of the disk as waste that no compaction could remove.
    Dense,
}

impl Packing {
    /// The leaves and the data that one transaction moves.
    fn batch(self, segment_bytes: u64) -> (usize, u64) {
        match self {
            Self::Quick => (16, 256 << 10),
            Self::Dense => (2048, segment_bytes / 4),
        }
    }
}

#[derive(Default)]
struct Batch {
    families: Vec<(u64, HashMap<Address, Bytes>)>,
    blocks: u64,
    bytes: u64,
    leaves: usize,
    leaf_bytes: u64,
}

/// Returns how much it has logged, and what is wrong with the segments that it could not empty.
pub fn evacuate(
    store: &Store,
    healer: &Healer,
    victims: &BTreeSet<SegmentId>,
    packing: Packing,
) -> Result<(u64, BTreeMap<SegmentId, String>)> {
    let (most_leaves, most_bytes) = packing.batch(store.log.segment_bytes());
    let (mut batch, mut logged, mut problems) = (Batch::default(), 0, BTreeMap::new());
    for family in families_in(store, victims)? {
        let find =
            || store.read(|index| content::find_moving(index, family, |at| victims.contains(&at.segment())));
        let mut moving = find()?;
        let mut found = read(store, &moving.blocks);
        if let Some(bad) = found.bad.first().copied() {
            // Once a bad block has moved, no mirror or backup knows it by its address.
            if let Some(error) = healer.heal(store, [family], &Location::default()).obstacle() {
                problems.insert(bad, format!("has bad blocks, and {error}"));
                continue;
            }
            moving = find()?;
            found = read(store, &moving.blocks);
        }
        batch.add(family, &moving, found.bytes);
        if batch.leaves >= most_leaves || batch.bytes >= most_bytes {
            logged += std::mem::take(&mut batch).commit(store, packing)?;
        }
    }
    Ok((logged + batch.commit(store, packing)?, problems))
}

fn families_in(store: &Store, segments: &BTreeSet<SegmentId>) -> Result<BTreeSet<u64>> {
    let mut families = BTreeSet::new();
    for segment in segments {
        let mut scanner = match store.log.scan(segment.start()) {
            Err(Error::Damaged(_)) => continue,
            scanner => scanner?,
        };
        // A segment that came with a copy has holes.
        while let Some(record) = scanner.search()? {
            families.extend((record.header.kind == RecordKind::Data).then_some(record.header.owner));
        }
    }
    Ok(families)
}

#[derive(Default)]
struct Found {
    /// Those that fail their checksum too. They move as they are, and stay known as damaged.
    bytes: HashMap<Address, Bytes>,
    bad: BTreeSet<SegmentId>,
}

fn read(store: &Store, blocks: &[Block]) -> Found {
    let mut found = Found::default();
    for run in blocks.chunk_by(Block::runs_into) {
        let (start, mut bytes) = (run[0].address, vec![0; run.iter().map(|block| block.length).sum()]);
        let file = store.log.segments.file(start.segment());
        let is_read = file.is_ok_and(|file| file.read(start.offset(), &mut bytes).is_ok());
        if !is_read || !block_checksums(&bytes).into_iter().eq(run.iter().map(|block| block.checksum)) {
            found.bad.insert(start.segment());
        }
        let bytes = Bytes::from(bytes);
        let piece = |(block, at): (&Block, usize)| (block.address, bytes.slice(at..at + block.length));
        found.bytes.extend(run.iter().zip((0..).step_by(BLOCK)).filter(|_| is_read).map(piece));
    }
    found
}

impl Batch {
    fn add(&mut self, family: u64, moving: &Moving, bytes: HashMap<Address, Bytes>) {
        if !bytes.is_empty() {
            self.blocks += bytes.len() as u64;
            self.bytes += bytes.values().map(|block| block.len() as u64).sum::<u64>();
            self.leaves += moving.leaves;
            self.leaf_bytes += moving.leaf_bytes;
            self.families.push((family, bytes));
        }
    }

    fn commit(self, store: &Store, packing: Packing) -> Result<u64> {
        if self.families.is_empty() {
            return Ok(0);
        }
        // Each block's charge covers a little of this.
        let is_apart = packing == Packing::Dense && self.leaf_bytes > self.blocks * content::OVERHEAD / 2;
        store.catch_up()?;
        let moved = store.change_and_measure(|transaction| {
            let end_segment = || is_apart.then(|| store.log.end_segment());
            end_segment();
            for (family, bytes) in &self.families {
                content::relocate_blocks(transaction, *family, |block| bytes.get(&block.address).cloned())?;
            }
            end_segment();
            Ok(())
        });
        moved.map(|((), logged)| logged)
    }
}
