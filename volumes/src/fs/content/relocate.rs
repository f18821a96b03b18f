//! Moves blocks: to the head of the log, or to where a copy of them has been put.
//!
//! Shared leaves are changed in place, since a move changes nobody's content.

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use helixfs_store::format::{Address, BLOCK, Block, FANOUT, Leaf, NodeBody, NodeId, RawKey, TreeNode, keys};
use helixfs_store::{Index, Transaction, Until};
use helixfs_wire::Result;

use super::blocks;

/// Roughly what logging a leaf takes: its key, and a checksum for each block. Each extent adds its address.
const LEAF_BYTES: u64 = 48;
const CHECKSUM_BYTES: u64 = 4;
const EXTENT_BYTES: u64 = 12;

/// The leaves that may point at a block, which [`NodeId`] keeps together.
struct Family(Vec<(RawKey, TreeNode)>);

/// Some of a family's blocks, and the leaves that moving them would log.
pub struct Moving {
    pub blocks: Vec<Block>,
    pub leaves: usize,
    pub leaf_bytes: u64,
}

pub fn find_moving(index: &Index<'_>, family: u64, is_meant: impl Fn(Address) -> bool) -> Result<Moving> {
    let members = Family::load(index, family)?;
    let mut moving = Moving { blocks: members.blocks(&is_meant), leaves: 0, leaf_bytes: 0 };
    for (_, node) in members.0 {
        let blocks = Vec::from_iter(node.body.own_blocks().map(|(_, block)| block));
        if blocks.iter().any(|block| is_meant(block.address)) {
            let extents = blocks.chunk_by(Block::runs_into).count() as u64;
            moving.leaves += 1;
            moving.leaf_bytes += LEAF_BYTES + CHECKSUM_BYTES * blocks.len() as u64 + EXTENT_BYTES * extents;
        }
    }
    Ok(moving)
}

/// `payload` has the bytes that belong at `start`. Those of them that are in use go to the log.
pub fn relocate(
    transaction: &mut Transaction<'_>,
    family: u64,
    start: Address,
    payload: &Bytes,
) -> Result<()> {
    relocate_blocks(transaction, family, |block| {
        let at = usize::try_from(block.address.0.checked_sub(start.0)?).ok()?;
        Some(payload.slice_ref(payload.get(at..)?.get(..block.length)?))
    })
}

/// Moves the blocks for which `bytes_of` has the bytes to the log.
pub fn relocate_blocks(
    transaction: &mut Transaction<'_>,
    family: u64,
    bytes_of: impl Fn(&Block) -> Option<Bytes>,
) -> Result<()> {
    let members = Family::load(transaction, family)?;
    let with_bytes = |block: Block| Some((block, bytes_of(&block).filter(|it| it.len() == block.length)?));
    let (old, pieces): (Vec<_>, Vec<_>) = members.blocks(|_| true).into_iter().filter_map(with_bytes).unzip();
    let mut copies = Vec::new();
    for record in pieces.split_inclusive(|piece| piece.len() < BLOCK).flat_map(|run| run.chunks(FANOUT)) {
        copies.extend(blocks::store(transaction, family, &[record.concat().into()])?);
    }
    members.follow(transaction, &old, &copies)
}

/// `copy_of` says where there is a copy of a block, which is used from now on.
pub fn repoint(
    transaction: &mut Transaction<'_>,
    family: u64,
    copy_of: impl Fn(Address) -> Option<Address>,
) -> Result<()> {
    let members = Family::load(transaction, family)?;
    let in_use = members.blocks(|address| copy_of(address).is_some());
    let copies = in_use.iter().filter_map(|block| Some(Block { address: copy_of(block.address)?, ..*block }));
    let copies = Vec::from_iter(copies);
    blocks::occupy(transaction, &copies)?;
    members.follow(transaction, &in_use, &copies)
}

impl Family {
    fn load(index: &Index<'_>, family: u64) -> Result<Self> {
        index.scan(&keys::node(NodeId { family, copy: 0 }), Until::EndOfId, usize::MAX).map(Self)
    }

    /// The blocks whose address `is_meant`, each once and in the order of the first leaf that has it.
    fn blocks(&self, is_meant: impl Fn(Address) -> bool) -> Vec<Block> {
        let all = self.0.iter().flat_map(|(_, node)| node.body.own_blocks()).map(|(_, block)| block);
        let (is_alone, mut seen) = (self.0.len() == 1, HashSet::default());
        all.filter(|block| is_meant(block.address) && (is_alone || seen.insert(block.address))).collect()
    }

    fn follow(self, transaction: &mut Transaction<'_>, old: &[Block], new: &[Block]) -> Result<()> {
        blocks::free(transaction, old)?;
        for (old, new) in old.iter().zip(new).filter(|(old, _)| old.shared) {
            if let Some(sharers) = transaction.get(&keys::sharers(old.address))? {
                transaction.remove(keys::sharers(old.address))?;
                transaction.put(keys::sharers(new.address), &sharers)?;
            }
        }
        let moves = HashMap::from_iter(old.iter().zip(new).map(|(old, new)| (old.address, new.address)));
        for (key, mut node) in self.0 {
            let NodeBody::Leaf(leaf) = &node.body else { continue };
            let (mut slots, mut changed) = (leaf.slots(), false);
            for block in slots.iter_mut().flatten() {
                // The leaf keeps its checksum, so a block that was damaged is still known to be.
                if let Some(moved) = moves.get(&block.address) {
                    (block.address, changed) = (*moved, true);
                }
            }
            if changed {
                node.body = NodeBody::Leaf(Leaf::from_slots(&slots));
                transaction.put(keys::node((&key).into()), &node)?;
            }
        }
        Ok(())
    }
}
