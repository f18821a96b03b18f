//! Reading, in two steps: finding the blocks needs the index, and fetching them does not.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use helixfs_protocol::{Error, Result};

use super::buffer::Buffer;
use super::nodes::check_height;
use super::span;
use crate::disk::DiskFile;
use crate::format::{BLOCK, Block, Content, NodeBody, Subtree, block_checksums, keys};
use crate::index::Index;
use crate::log::Log;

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
}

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
        let mut found = |number: u64, block| blocks.push(((number - first) as usize * BLOCK, block));
        find(index, content.root, content.height, 0, &(first..first + count as u64), &mut found)?;
        Self::of_blocks(log, blocks, skip..skip + length)
    }

    /// The stored bytes of one block.
    pub(super) fn of_block(log: &Log, block: Block) -> Result<Bytes> {
        Self::of_blocks(log, vec![(0, block)], 0..block.length)?.finish()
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
        Ok(Self { buffer, wanted, blocks, unchecked })
    }

    /// Fetches what is in the page cache, and says whether [`Reading::finish`] will need no wait.
    /// Each run is checked at once, while it is still in the processor's cache.
    pub fn fetch_cached(&mut self) -> Result<bool> {
        for run in std::mem::take(&mut self.unchecked) {
            let (offset, into) = (self.offset_of(&run), &mut self.buffer[run.into.clone()]);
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

    fn offset_of(&self, run: &Run) -> u64 {
        self.blocks[run.blocks.start].1.address.offset()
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

/// Visits, in order, the blocks of `wanted` in a subtree that starts at block `base`.
fn find(
    index: &Index<'_>,
    subtree: Option<Subtree>,
    height: u8,
    base: u64,
    wanted: &Range<u64>,
    found: &mut impl FnMut(u64, Block),
) -> Result<()> {
    let overlaps = base < wanted.end && wanted.start < base.saturating_add(span(height));
    let Some(subtree) = subtree.filter(|_| overlaps) else { return Ok(()) };
    let node = index.require_shared(&keys::node(subtree.node))?;
    check_height(&node.body, height)?;
    match &node.body {
        NodeBody::Lost => {}
        NodeBody::Leaf(leaf) => {
            let slots = wanted.start.saturating_sub(base) as usize..(wanted.end - base) as usize;
            leaf.blocks_in(slots).for_each(|(slot, block)| found(base + slot as u64, block));
        }
        NodeBody::Branch(children) => {
            let child_span = span(height - 1);
            let passed = (wanted.start.saturating_sub(base) / child_span) as usize;
            for (slot, child) in (0..).zip(children).skip(passed) {
                let child_base = base.saturating_add(child_span.saturating_mul(slot));
                if child_base >= wanted.end {
                    break;
                }
                find(index, *child, height - 1, child_base, wanted, found)?;
            }
        }
    }
    Ok(())
}
