//! A volume's blocks by where they lie, whichever files they are of.

use std::collections::BTreeMap;

use helixfs_store::format::feed::Change;
use helixfs_store::format::tables::NODES;
use helixfs_store::format::{
    Address, Block, NodeBody, NodeId, RawKey, TreeNode, checksum_of_data, extent_of, keys,
};
use helixfs_store::index::{self, Records};
use helixfs_store::log::Log;
use helixfs_wire::{Error, Extent, Result};

/// Finds the extents that records name, in order. Only leaves of one family share blocks, and those come together.
#[derive(Default)]
pub struct Extents {
    family: u64,
    blocks: BTreeMap<Address, Block>,
}

impl Extents {
    /// Returns the extents that no later record can add to.
    pub fn add(&mut self, Change { key, record }: &Change) -> Result<Vec<Extent>> {
        match (key.first(), record) {
            (Some(&NODES), Some(record)) => {
                let key = RawKey::decode(key).ok_or_else(|| Error::Damaged("a key is cut short".into()))?;
                Ok(self.add_node(key.id, &index::decode::<TreeNode>(record)?.body))
            }
            _ => Ok(Vec::new()),
        }
    }

    pub(crate) fn add_node(&mut self, family: u64, body: &NodeBody) -> Vec<Extent> {
        let complete = if family == self.family { Vec::new() } else { self.finish() };
        self.family = family;
        self.blocks.extend(body.own_blocks().map(|(_, block)| (block.address, block)));
        complete
    }

    /// Returns the rest.
    pub fn finish(&mut self) -> Vec<Extent> {
        let blocks = Vec::from_iter(std::mem::take(&mut self.blocks).into_values());
        blocks.chunk_by(Block::runs_into).map(|run| extent_of(self.family, run)).collect()
    }
}

/// All extents that the records name, in order.
pub fn all_extents(records: &Records) -> Result<impl Iterator<Item = Result<Extent>>> {
    let (mut nodes, mut found) = (records.scan(RawKey::first_of(NODES), u64::MAX)?, Extents::default());
    let mut next_family = move || {
        for node in nodes.by_ref() {
            let (key, node) = node?;
            let complete = found.add_node(key.id, &index::decode::<TreeNode>(&node)?.body);
            if !complete.is_empty() {
                return Ok(Some(complete));
            }
        }
        Ok(Some(found.finish()).filter(|rest| !rest.is_empty()))
    };
    Ok(std::iter::from_fn(move || next_family().transpose()).flat_map(|family| match family {
        Ok(extents) => Vec::from_iter(extents.into_iter().map(Ok)),
        Err(error) => vec![Err(error)],
    }))
}

pub fn extents_of(records: &Records, family: u64) -> Result<Vec<Extent>> {
    let mut extents = Extents::default();
    for record in records.scan(keys::node(NodeId { family, copy: 0 }).raw, family)? {
        extents.add_node(family, &index::decode::<TreeNode>(&record?.1)?.body);
    }
    Ok(extents.finish())
}

/// Appends its bytes, once they are known to be right. It may wait for the disk.
pub fn read_extent(log: &Log, extent: Extent, bytes: &mut Vec<u8>) -> Result<()> {
    let (address, start) = (Address(extent.address), bytes.len());
    let damaged = |why: String| Error::Damaged(format!("the blocks at {address} {why}"));
    bytes.resize(start + extent.length as usize, 0);
    let read = log.read_or_locate(address, &mut bytes[start..]).and_then(|file| {
        let read = file.map_or(Ok(()), |file| file.read(address.offset(), &mut bytes[start..]));
        read.map_err(|error| damaged(format!("cannot be read: {error}")))?;
        let is_right = checksum_of_data(&bytes[start..]) == extent.checksum;
        if is_right { Ok(()) } else { Err(damaged("fail their checksum".into())) }
    });
    read.inspect_err(|_| bytes.truncate(start))
}

/// The bytes of `extent`, if they lie within those of `piece` and are right.
pub fn cut_out(extent: Extent, piece: Extent, bytes: &[u8]) -> Option<&[u8]> {
    let start = usize::try_from(extent.address.checked_sub(piece.address)?).ok()?;
    let bytes = bytes.get(start..)?.get(..extent.length as usize)?;
    (checksum_of_data(bytes) == extent.checksum).then_some(bytes)
}
