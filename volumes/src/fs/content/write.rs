//! Changing content. Every change copies the shared nodes on its path, and no others.

use std::ops::Range;

use bytes::Bytes;
use helixfs_store::Transaction;
use helixfs_store::format::{BLOCK, Block, Content, FANOUT, Leaf, NodeBody, Slots, Subtree};
use helixfs_wire::{Error, Result, limits};
use smallvec::SmallVec;

use super::nodes::{Owned, discard, discard_subtree, span};
use super::{Reading, blocks};

const BLOCK_BYTES: u64 = BLOCK as u64;

pub fn write(
    transaction: &mut Transaction<'_>,
    content: &mut Content,
    offset: u64,
    data: &Bytes,
) -> Result<()> {
    let end = offset.checked_add(data.len() as u64).filter(|&end| end <= limits::FILE_SIZE);
    let end = end.ok_or(Error::FileTooLarge)?;
    if data.is_empty() {
        return Ok(());
    }
    let touched = offset / BLOCK_BYTES..end.div_ceil(BLOCK_BYTES);
    while span(content.height) < touched.end {
        if content.root.is_some() {
            content.root =
                Owned::new(transaction, NodeBody::Branch(vec![content.root])).store(transaction)?;
        }
        content.height += 1;
    }
    let mut edit = Edit::Write { offset, data };
    content.root = edit.apply(transaction, content.root, content.height, 0, &touched)?;
    content.size = content.size.max(end);
    Ok(())
}

/// Cuts the content, or extends it with a hole.
pub fn resize(transaction: &mut Transaction<'_>, content: &mut Content, size: u64) -> Result<()> {
    if size > limits::FILE_SIZE {
        return Err(Error::FileTooLarge);
    }
    let last_block = size / BLOCK_BYTES;
    if size == 0 {
        discard(transaction, std::mem::take(content))?;
    } else if size < content.size && last_block < span(content.height) {
        let touched = last_block..last_block + 1;
        content.root = Edit::Cut { size }.apply(transaction, content.root, content.height, 0, &touched)?;
    }
    content.size = size;
    Ok(())
}

/// Makes a range of bytes read as zeros, and frees the whole blocks in it.
pub fn punch(transaction: &mut Transaction<'_>, content: &mut Content, range: Range<u64>) -> Result<()> {
    // Nothing is stored beyond the size, so a range that reaches it takes the whole last block.
    let end = if range.end < content.size { range.end } else { content.size.next_multiple_of(BLOCK_BYTES) };
    let touched = range.start / BLOCK_BYTES..end.div_ceil(BLOCK_BYTES).min(span(content.height));
    if range.start < end && !touched.is_empty() {
        let mut edit = Edit::Punch(range.start..end);
        content.root = edit.apply(transaction, content.root, content.height, 0, &touched)?;
    }
    Ok(())
}

enum Edit<'a> {
    Write { offset: u64, data: &'a Bytes },
    Cut { size: u64 },
    Punch(Range<u64>),
}

impl Edit<'_> {
    /// Edits a subtree that starts at block `base` and holds some of the `touched` blocks.
    fn apply(
        &mut self,
        transaction: &mut Transaction<'_>,
        subtree: Option<Subtree>,
        height: u8,
        base: u64,
        touched: &Range<u64>,
    ) -> Result<Option<Subtree>> {
        let cutting = matches!(self, Self::Cut { .. });
        match (&*self, subtree) {
            (Self::Cut { .. } | Self::Punch(_), None) => return Ok(None),
            (Self::Punch(range), Some(whole))
                if range.start.div_ceil(BLOCK_BYTES) <= base
                    && base.saturating_add(span(height)) <= range.end / BLOCK_BYTES =>
            {
                return discard_subtree(transaction, whole.node, height).map(|()| None);
            }
            _ => {}
        }
        let mut node = Owned::take(transaction, subtree, height)?;
        match &mut node.body {
            NodeBody::Lost => {}
            NodeBody::Leaf(leaf) => {
                let mut slots = leaf.slots();
                let mut editor = LeafEditor { transaction, family: node.id.family, slots: &mut slots };
                editor.apply(self, base * BLOCK_BYTES)?;
                *leaf = Leaf::from_slots(&slots);
            }
            NodeBody::Branch(children) => {
                let child_span = span(height - 1);
                let first = (touched.start.saturating_sub(base) / child_span) as usize;
                let end = (touched.end - base).div_ceil(child_span).min(FANOUT as u64) as usize;
                children.resize(children.len().max(end), None);
                for (slot, child) in children.iter_mut().enumerate().take(end).skip(first) {
                    let child_base = base + slot as u64 * child_span;
                    *child = self.apply(transaction, *child, height - 1, child_base, touched)?;
                }
                if cutting {
                    for child in children.drain(end..).flatten() {
                        discard_subtree(transaction, child.node, height - 1)?;
                    }
                }
            }
        }
        node.store(transaction)
    }
}

struct LeafEditor<'a, 'b> {
    transaction: &'a mut Transaction<'b>,
    family: u64,
    slots: &'a mut Slots,
}

impl LeafEditor<'_, '_> {
    /// Applies the part of `edit` that falls in this leaf, which starts at byte `start` of the file.
    fn apply(&mut self, edit: &Edit<'_>, start: u64) -> Result<()> {
        match *edit {
            Edit::Cut { size } => self.cut((size - start) as usize),
            Edit::Punch(ref range) => {
                let within = |offset: u64| offset.saturating_sub(start).min((FANOUT * BLOCK) as u64) as usize;
                self.punch(within(range.start)..within(range.end))
            }
            Edit::Write { offset, data } => {
                let (skipped, at) =
                    (start.saturating_sub(offset) as usize, offset.saturating_sub(start) as usize);
                self.write(at, data.slice(skipped..data.len().min(skipped + FANOUT * BLOCK - at)))
            }
        }
    }

    fn write(&mut self, mut at: usize, mut data: Bytes) -> Result<()> {
        let first_slot = at / BLOCK;
        let mut pieces = SmallVec::<[Bytes; 3]>::new();
        while !data.is_empty() {
            let within = at % BLOCK;
            let whole = within == 0 && data.len() >= BLOCK;
            let part = data.split_to(if whole {
                data.len() / BLOCK * BLOCK
            } else {
                data.len().min(BLOCK - within)
            });
            let old = self.slots[at / BLOCK];
            at += part.len();
            let hides_old = within == 0 && old.is_none_or(|old| old.length <= part.len());
            pieces.push(if hides_old { part } else { self.merged(old, within, &part)? });
        }
        self.replace(first_slot, &pieces)
    }

    fn read(&self, block: Block) -> Result<Bytes> {
        Reading::of_block(self.transaction.log, self.family, block)
    }

    /// The block `old` with `part` laid over it.
    fn merged(&self, old: Option<Block>, within: usize, part: &[u8]) -> Result<Bytes> {
        let old = old.map_or(Ok(Bytes::new()), |old| self.read(old))?;
        let mut block = vec![0; old.len().max(within + part.len())];
        block[..old.len()].copy_from_slice(&old);
        block[within..within + part.len()].copy_from_slice(part);
        Ok(block.into())
    }

    fn cut(&mut self, length: usize) -> Result<()> {
        let beyond = self.slots[length.div_ceil(BLOCK)..].iter_mut().filter_map(Option::take);
        blocks::release(self.transaction, beyond)?;
        // What is cut off must read as zeros if the file grows again.
        match self.slots[length / BLOCK] {
            Some(last) if last.length > length % BLOCK => {
                let kept = self.read(last)?.slice(..length % BLOCK);
                self.replace(length / BLOCK, &[kept])
            }
            _ => Ok(()),
        }
    }

    fn punch(&mut self, range: Range<usize>) -> Result<()> {
        for slot in range.start / BLOCK..range.end.div_ceil(BLOCK) {
            let Some(old) = self.slots[slot] else { continue };
            let zeroed = range.start.saturating_sub(slot * BLOCK)..old.length.min(range.end - slot * BLOCK);
            if zeroed == (0..old.length) {
                blocks::release(self.transaction, self.slots[slot].take().into_iter())?;
            } else if !zeroed.is_empty() {
                let block = self.merged(Some(old), zeroed.start, &[0; BLOCK][zeroed])?;
                self.replace(slot, &[block])?;
            }
        }
        Ok(())
    }

    fn replace(&mut self, first_slot: usize, pieces: &[Bytes]) -> Result<()> {
        let new = blocks::store(self.transaction, self.family, pieces)?;
        let old =
            self.slots[first_slot..].iter_mut().zip(new).filter_map(|(slot, block)| slot.replace(block));
        blocks::release(self.transaction, old)
    }
}
