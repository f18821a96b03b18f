//! The nodes of content trees.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Address, RawKey};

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

/// A node keeps its family when it is copied, so all leaves that may point at a block lie together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NodeId {
    pub family: u64,
    pub copy: u64,
}

impl From<&RawKey> for NodeId {
    fn from(key: &RawKey) -> Self {
        Self { family: key.id, copy: key.number(0) }
    }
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

    /// Of its whole subtree.
    pub fn block_count(&self) -> u64 {
        self.children().map(|child| child.blocks).fold(self.own_blocks().count() as u64, u64::saturating_add)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leaf(SmallVec<[Extent; 1]>);

/// Neighbouring blocks that are neighbours in the log too. All but the last are full.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Extent {
    first_slot: u8,
    address: Address,
    last_length: u16,
    shared: bool,
    checksums: SmallVec<[[u8; 4]; 4]>,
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
        let blocks = self.0.iter().flat_map(|extent| {
            extent.checksums.iter().enumerate().map(move |(index, sum)| {
                let is_last = index + 1 == extent.checksums.len();
                let block = Block {
                    address: extent.address.plus(index * BLOCK),
                    length: if is_last { usize::from(extent.last_length).min(BLOCK) } else { BLOCK },
                    checksum: u32::from_le_bytes(*sum),
                    shared: extent.shared,
                };
                (usize::from(extent.first_slot) + index, block)
            })
        });
        // Whatever the record says, each slot comes once, and in order.
        let mut next = 0;
        blocks.filter(move |(slot, _)| (next..FANOUT).contains(slot).then(|| next = slot + 1).is_some())
    }

    pub fn slots(&self) -> Slots {
        let mut slots = [None; FANOUT];
        for (slot, block) in self.blocks() {
            slots[slot] = Some(block);
        }
        slots
    }

    pub fn from_slots(slots: &Slots) -> Self {
        let mut extents = SmallVec::<[Extent; 1]>::new();
        let mut previous: Option<Block> = None;
        for (slot, block) in (0..).zip(slots) {
            let before = std::mem::replace(&mut previous, *block);
            let Some(block) = block else { continue };
            if !before.is_some_and(|before| before.runs_into(block) && before.shared == block.shared) {
                let (address, shared) = (block.address, block.shared);
                let checksums = SmallVec::new();
                extents.push(Extent { first_slot: slot, address, last_length: 0, shared, checksums });
            }
            if let Some(extent) = extents.last_mut() {
                extent.last_length = block.length as u16;
                extent.checksums.push(block.checksum.to_le_bytes());
            }
        }
        Self(extents)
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
    fn a_leaf_written_in_one_go_is_one_extent() {
        let slots: Slots = std::array::from_fn(|slot| {
            Some(Block {
                address: Address::FIRST.plus(slot * BLOCK),
                length: BLOCK,
                checksum: 0,
                shared: false,
            })
        });
        assert_eq!(Leaf::from_slots(&slots).0.len(), 1);
    }
}
