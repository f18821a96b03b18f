//! The nodes of content trees, which are radix trees of blocks and so never split or merge. Checksums lie in the
//! leaves, apart from the data, so that a lost or misplaced write is caught too.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Address;

/// Bytes under one checksum.
pub const BLOCK: usize = 4096;
/// Blocks in a leaf, and children of a branch.
pub const FANOUT: usize = 64;
/// The height of the largest file's tree.
pub const TALLEST: u8 = 8;

/// One version of a file's bytes. Whatever holds it holds one reference to its root.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content {
    pub size: u64,
    /// Levels of branches above the leaves.
    pub height: u8,
    pub root: Option<Subtree>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subtree {
    pub node: NodeId,
    pub blocks: u64,
}

/// A node keeps its family when it is copied, and each data record names that family. So compaction finds all leaves
/// that point into a record with one range scan, and an unshared block needs no back reference or count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NodeId {
    pub family: u64,
    pub copy: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TreeNode {
    pub references: u64,
    pub body: NodeBody,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeBody {
    Leaf(Leaf),
    /// Children by position. Holes at the end are left out.
    Branch(Vec<Option<Subtree>>),
    /// Stands in for a node whose record was destroyed.
    Lost,
}

impl NodeBody {
    pub fn children(&self) -> impl Iterator<Item = Subtree> {
        let children = if let Self::Branch(children) = self { &children[..] } else { &[] };
        children.iter().flatten().copied()
    }

    pub fn own_blocks(&self) -> impl Iterator<Item = (usize, Block)> {
        let leaf = if let Self::Leaf(leaf) = self { Some(leaf) } else { None };
        leaf.into_iter().flat_map(Leaf::blocks)
    }

    /// The blocks of the whole subtree.
    pub fn block_count(&self) -> u64 {
        self.children().map(|child| child.blocks).fold(self.own_blocks().count() as u64, u64::saturating_add)
    }
}

/// A leaf's extents, as they are stored. A file that is written at random has an extent for each block, and each
/// write reads and stores the whole leaf, so the extents are not decoded one by one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Bytes")]
pub struct Leaf(Bytes);

impl TryFrom<Bytes> for Leaf {
    type Error = &'static str;

    fn try_from(bytes: Bytes) -> Result<Self, Self::Error> {
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            Extent::take(&mut rest).ok_or("an extent is cut short")?;
        }
        Ok(Self(bytes))
    }
}

/// Neighbouring blocks that are neighbours in the log too. All but the last are full.
#[derive(Clone, Copy)]
struct Extent<'a> {
    first_slot: u8,
    shared: bool,
    last_length: u16,
    address: Address,
    checksums: &'a [[u8; 4]],
}

/// Set in the count of an extent's blocks.
const SHARED: u8 = 0x80;
const EXTENT_HEAD: usize = 1 + 1 + 2 + 8;

impl<'a> Extent<'a> {
    fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let (&[first_slot, count, low, high, address @ ..], rest) =
            bytes.split_first_chunk::<EXTENT_HEAD>()?;
        let checksums;
        (checksums, *bytes) = rest.split_at_checked(4 * usize::from(count & !SHARED))?;
        Some(Self {
            first_slot,
            shared: count & SHARED != 0,
            last_length: u16::from_le_bytes([low, high]),
            address: Address(u64::from_le_bytes(address)),
            checksums: checksums.as_chunks().0,
        })
    }

    fn put(bytes: &mut Vec<u8>, first_slot: usize, run: &[Option<Block>]) {
        let (Some(Some(first)), Some(Some(last))) = (run.first(), run.last()) else { return };
        bytes.extend([first_slot as u8, run.len() as u8 | if first.shared { SHARED } else { 0 }]);
        bytes.extend((last.length as u16).to_le_bytes());
        bytes.extend(first.address.0.to_le_bytes());
        run.iter().flatten().for_each(|block| bytes.extend(block.checksum.to_le_bytes()));
    }

    fn block(&self, index: usize) -> Block {
        let is_last = index + 1 == self.checksums.len();
        Block {
            address: self.address.plus(index * BLOCK),
            length: if is_last { usize::from(self.last_length).min(BLOCK) } else { BLOCK },
            checksum: u32::from_le_bytes(self.checksums[index]),
            shared: self.shared,
        }
    }
}

/// The stored start of a block. The rest of it reads as zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    pub address: Address,
    pub length: usize,
    pub checksum: u32,
    /// Another leaf may point at it too.
    pub shared: bool,
}

impl Block {
    /// Whether `next` follows it in the log as it would in a file.
    pub fn runs_into(&self, next: &Self) -> bool {
        self.length == BLOCK && self.address.plus(BLOCK) == next.address
    }
}

/// A leaf laid out for changing.
pub type Slots = [Option<Block>; FANOUT];

impl Leaf {
    pub fn blocks(&self) -> impl Iterator<Item = (usize, Block)> + '_ {
        self.blocks_in(0..FANOUT)
    }

    /// Whatever the record says, each slot comes once, and in order.
    pub fn blocks_in(&self, wanted: Range<usize>) -> impl Iterator<Item = (usize, Block)> + '_ {
        let (mut bytes, mut next, end) = (&self.0[..], wanted.start, wanted.end.min(FANOUT));
        std::iter::from_fn(move || Extent::take(&mut bytes)).flat_map(move |extent| {
            let first = usize::from(extent.first_slot);
            let slots = first.max(next)..end.min(first + extent.checksums.len());
            next = next.max(first + extent.checksums.len());
            slots.map(move |slot| (slot, extent.block(slot - first)))
        })
    }

    pub fn slots(&self) -> Slots {
        let mut slots = [None; FANOUT];
        for (slot, block) in self.blocks() {
            slots[slot] = Some(block);
        }
        slots
    }

    pub fn from_slots(slots: &Slots) -> Self {
        let are_joined = |one: &Option<Block>, next: &Option<Block>| match (one, next) {
            (Some(one), Some(next)) => one.runs_into(next) && one.shared == next.shared,
            _ => one == next,
        };
        let (mut bytes, mut slot) =
            (Vec::with_capacity(slots.iter().flatten().count() * (EXTENT_HEAD + 4)), 0);
        for run in slots.chunk_by(are_joined) {
            Extent::put(&mut bytes, slot, run);
            slot += run.len();
        }
        Self(bytes.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_slots_survive_being_packed_into_extents() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let slots: Slots = std::array::from_fn(|slot| {
                let mut rarely = || random.u8(..8) == 0;
                let block = Block {
                    address: Address::FIRST.plus(slot * BLOCK + usize::from(rarely())),
                    length: if rarely() { 7 } else { BLOCK },
                    checksum: slot as u32,
                    shared: rarely(),
                };
                (!rarely()).then_some(block)
            });
            assert_eq!(Leaf::from_slots(&slots).slots(), slots);
        }
    }

    #[test]
    fn a_leaf_that_is_cut_short_does_not_decode_as_one_with_holes() {
        let block = Block { address: Address::FIRST, length: 1, checksum: 0, shared: false };
        let Leaf(bytes) = Leaf::from_slots(&[Some(block); FANOUT]);
        for length in 0..=bytes.len() {
            let decoded = postcard::from_bytes::<Leaf>(&postcard::to_stdvec(&bytes.slice(..length)).unwrap());
            assert_eq!(decoded.is_ok(), length.is_multiple_of(EXTENT_HEAD + 4));
        }
    }

    #[test]
    fn a_leaf_written_in_one_go_is_one_extent() {
        let first = Block { address: Address::FIRST, length: BLOCK, checksum: 0, shared: false };
        let slots =
            std::array::from_fn(|slot| Some(Block { address: first.address.plus(slot * BLOCK), ..first }));
        assert_eq!(Leaf::from_slots(&slots).0.len(), EXTENT_HEAD + 4 * FANOUT);
    }
}
