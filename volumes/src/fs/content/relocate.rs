//! Moves blocks: to the head of the log, or to where a copy of them has been put.
//!
//! Shared leaves are changed in place, since a move changes nobody's content.

use std::collections::BTreeMap;

use bytes::Bytes;
use helixfs_store::format::{Address, Block, Leaf, NodeBody, NodeId, RawKey, TreeNode, keys};
use helixfs_store::{Transaction, Until};
use helixfs_wire::{Error, Result};

use super::blocks;

/// The leaves that may point at a block, which [`NodeId`] keeps together.
struct Family(Vec<(RawKey, TreeNode)>);

/// `payload` has the bytes that belong at `start`. Those of them that are in use go to the log, as one new record.
pub fn relocate(
    transaction: &mut Transaction<'_>,
    family: u64,
    start: Address,
    payload: &Bytes,
) -> Result<()> {
    let members = Family::load(transaction, family)?;
    let in_use = members.blocks(|address| (start..start.plus(payload.len())).contains(&address));
    if in_use.is_empty() {
        return Ok(());
    }
    let mut bytes = Vec::new();
    for block in &in_use {
        let stored =
            payload.get((block.address.0 - start.0) as usize..).and_then(|rest| rest.get(..block.length));
        bytes.extend_from_slice(stored.ok_or_else(|| Error::Damaged("a block overruns its record".into()))?);
    }
    let copies = blocks::store(transaction, family, &[bytes.into()])?;
    members.follow(transaction, &in_use, &copies)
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
    fn load(transaction: &Transaction<'_>, family: u64) -> Result<Self> {
        transaction.scan(&keys::node(NodeId { family, copy: 0 }), Until::EndOfId, usize::MAX).map(Self)
    }

    /// The blocks whose address `is_meant`, each once and in order.
    fn blocks(&self, is_meant: impl Fn(Address) -> bool) -> Vec<Block> {
        let all = self.0.iter().flat_map(|(_, node)| node.body.own_blocks()).map(|(_, block)| block);
        BTreeMap::from_iter(all.filter(|it| is_meant(it.address)).map(|it| (it.address, it)))
            .into_values()
            .collect()
    }

    fn follow(self, transaction: &mut Transaction<'_>, old: &[Block], new: &[Block]) -> Result<()> {
        blocks::free(transaction, old)?;
        for (old, new) in old.iter().zip(new).filter(|(old, _)| old.shared) {
            if let Some(sharers) = transaction.get(&keys::sharers(old.address))? {
                transaction.remove(keys::sharers(old.address))?;
                transaction.put(keys::sharers(new.address), &sharers)?;
            }
        }
        for (key, mut node) in self.0 {
            let NodeBody::Leaf(leaf) = &node.body else { continue };
            let (mut slots, mut changed) = (leaf.slots(), false);
            for block in slots.iter_mut().flatten() {
                // The leaf keeps its checksum, so a block that was damaged is still known to be.
                if let Ok(moved) = old.binary_search_by_key(&block.address, |old| old.address) {
                    (block.address, changed) = (new[moved].address, true);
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
