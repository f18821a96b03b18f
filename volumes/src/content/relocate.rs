//! Moves blocks to the head of the log, so that their segment can be deleted.

use std::collections::BTreeMap;

use bytes::Bytes;
use helixfs_protocol::{Error, Result};

use super::blocks;
use crate::format::{Address, Block, Leaf, NodeBody, NodeId, keys};
use crate::index::Until;
use crate::log::Record;
use crate::store::Transaction;

/// Moves the blocks of a data record that are still in use.
///
/// Shared leaves are changed in place, since the move changes nobody's content.
pub fn relocate(transaction: &mut Transaction<'_>, record: &Record, payload: &Bytes) -> Result<()> {
    let family = record.header.owner;
    let members = transaction.scan(&keys::node(NodeId { family, copy: 0 }), Until::EndOfId, usize::MAX)?;
    let mut in_use = BTreeMap::new();
    for (_, node) in &members {
        if let NodeBody::Leaf(leaf) = &node.body {
            let inside =
                leaf.blocks().filter(|(_, block)| (record.payload..record.end()).contains(&block.address));
            in_use.extend(inside.map(|(_, block)| (block.address, block)));
        }
    }
    let in_use: Vec<Block> = in_use.into_values().collect();
    let moved = copy_blocks(transaction, record, payload, &in_use)?;
    blocks::free(transaction, &in_use)?;

    for (key, mut node) in members {
        let NodeBody::Leaf(leaf) = &node.body else { continue };
        let mut slots = leaf.slots();
        let mut changed = false;
        for block in slots.iter_mut().flatten() {
            // The leaf keeps its checksum, so a block that was damaged is still known to be.
            if let Some(&address) = moved.get(&block.address) {
                (block.address, changed) = (address, true);
            }
        }
        if changed {
            node.body = NodeBody::Leaf(Leaf::from_slots(&slots));
            transaction.put(keys::node((&key).into()), &node)?;
        }
    }
    Ok(())
}

/// Appends `in_use` as one new record, and returns where each block has gone.
fn copy_blocks(
    transaction: &mut Transaction<'_>,
    record: &Record,
    payload: &Bytes,
    in_use: &[Block],
) -> Result<BTreeMap<Address, Address>> {
    let mut moved = BTreeMap::new();
    if in_use.is_empty() {
        return Ok(moved);
    }
    let mut bytes = Vec::new();
    for block in in_use {
        let stored = payload.get((block.address.0 - record.payload.0) as usize..);
        let stored = stored.and_then(|rest| rest.get(..block.length));
        bytes.extend_from_slice(stored.ok_or_else(|| Error::Damaged("a block overruns its record".into()))?);
    }
    let copies = blocks::store(transaction, record.header.owner, &[bytes.into()])?;
    for (old, new) in in_use.iter().zip(copies) {
        moved.insert(old.address, new.address);
        if let Some(sharers) = if old.shared { transaction.get(&keys::sharers(old.address))? } else { None } {
            transaction.remove(keys::sharers(old.address))?;
            transaction.put(keys::sharers(new.address), &sharers)?;
        }
    }
    Ok(moved)
}
