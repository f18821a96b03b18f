//! Reading, in two steps: finding the blocks needs the index, and fetching them does not.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use bytes::Bytes;
use helixfs_store::Index;
use helixfs_store::disk::DiskFile;
use helixfs_store::format::{BLOCK, Block, Content, block_checksums};
use helixfs_store::log::Log;
use helixfs_wire::{Error, Result};
use smallvec::SmallVec;

use super::buffer::Buffer;
use super::leaves::visit_leaves;

/// A read whose blocks have been found. It gives the bytes of that moment, whatever happens to
/// the file before it is finished.
#[derive(Default)]
pub struct Reading {
    /// Whole blocks, since only those can be checked.
    buffer: Buffer,
    wanted: Range<usize>,
    /// Each block that is not a hole, with its offset in the buffer.
    blocks: Vec<(usize, Block)>,
    unchecked: Vec<Run>,
    pub families: Families,
}

/// The families of the leaves that one transfer touches.
pub type Families = SmallVec<[u64; 5]>;

/// Blocks that are neighbours both in the buffer and in the log.
struct Run {
    /// Absent if they came from the log's tail, and so are in the buffer already.
    file: Option<Arc<dyn DiskFile>>,
    into: Range<usize>,
    blocks: Range<usize>,
}

impl Reading {
    /// Stops at the end of the content.
    pub fn start(index: &Index<'_>, log: &Log, content: Content, offset: u64, length: usize) -> Result<Self> {
        let length = content.size.saturating_sub(offset).min(length as u64) as usize;
        if length == 0 {
            return Ok(Self::default());
        }
        let (first, skip) = (offset / BLOCK as u64, offset as usize % BLOCK);
        let count = (skip + length).div_ceil(BLOCK);
        let mut blocks = Vec::with_capacity(count);
        let (wanted, mut families) = (first..first + count as u64, Families::new());
        visit_leaves(index, content, &wanted, &mut |family, base, leaf| {
            let slots = wanted.start.saturating_sub(base) as usize..(wanted.end - base) as usize;
            let offset = |slot: usize| (base + slot as u64 - first) as usize * BLOCK;
            blocks.extend(leaf.blocks_in(slots).map(|(slot, block)| (offset(slot), block)));
            families.push(family);
            ControlFlow::Continue(())
        })?;
        let reading = suspecting(log, &families, Self::of_blocks(log, blocks, skip..skip + length))?;
        Ok(Self { families, ..reading })
    }

    /// The stored bytes of one block.
    pub(super) fn of_block(log: &Log, family: u64, block: Block) -> Result<Bytes> {
        let bytes = Self::of_blocks(log, vec![(0, block)], 0..block.length).and_then(Self::finish);
        suspecting(log, &[family], bytes)
    }

    fn of_blocks(log: &Log, blocks: Vec<(usize, Block)>, wanted: Range<usize>) -> Result<Self> {
        let (mut buffer, mut filled) = (Buffer::unerased(wanted.end.next_multiple_of(BLOCK)), 0);
        let (mut unchecked, mut counted) = (Vec::new(), 0);
        for run in
            blocks.chunk_by(|(at, block), (next_at, next)| at + BLOCK == *next_at && block.runs_into(next))
        {
            let ((start, first), (last_at, last)) = (run[0], run[run.len() - 1]);
            let into = start..last_at + last.length;
            buffer[std::mem::replace(&mut filled, into.end)..start].fill(0);
            let file = log.read_or_locate(first.address, &mut buffer[into.clone()])?;
            unchecked.push(Run { file, into, blocks: counted..counted + run.len() });
            counted += run.len();
        }
        buffer[filled..].fill(0);
        Ok(Self { buffer, wanted, blocks, unchecked, families: Families::new() })
    }

    /// Fetches what is in the page cache, and says whether [`Reading::finish`] will need no wait.
    /// Each run is checked at once, while it is still in the processor's cache.
    pub fn fetch_cached(&mut self) -> Result<bool> {
        for run in std::mem::take(&mut self.unchecked) {
            let offset = self.blocks[run.blocks.start].1.address.offset();
            let into = &mut self.buffer[run.into.clone()];
            if run.file.as_ref().is_none_or(|file| file.read_at_once(offset, into)) {
                self.check(&run)?;
            } else {
                self.unchecked.push(run);
            }
        }
        Ok(self.unchecked.is_empty())
    }

    pub fn finish(mut self) -> Result<Bytes> {
        for run in std::mem::take(&mut self.unchecked) {
            if let Some(file) = &run.file {
                let address = self.blocks[run.blocks.start].1.address;
                file.read(address.offset(), &mut self.buffer[run.into.clone()]).map_err(|error| {
                    Error::Damaged(format!("the block at {address} cannot be read: {error}"))
                })?;
            }
            self.check(&run)?;
        }
        Ok(Bytes::from_owner(self.buffer).slice(self.wanted))
    }

    fn check(&self, run: &Run) -> Result<()> {
        let sums = block_checksums(&self.buffer[run.into.clone()]);
        for (index, (_, block)) in self.blocks[run.blocks.clone()].iter().enumerate() {
            if sums.get(index) != Some(&block.checksum) {
                return Err(Error::Damaged(format!("the block at {} fails its checksum", block.address)));
            }
        }
        Ok(())
    }
}

/// Notes where damage lies, so that the blocks can be sought elsewhere.
pub fn suspecting<T>(log: &Log, families: &[u64], outcome: Result<T>) -> Result<T> {
    if let Err(Error::Damaged(_)) = outcome {
        log.suspects.note(families);
    }
    outcome
}
