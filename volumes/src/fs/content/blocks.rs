//! Stores blocks, and keeps count of who points at them and of how much of each segment is in use.

use bytes::Bytes;
use helixfs_store::Transaction;
use helixfs_store::format::{BLOCK, Block, FANOUT, SegmentId, block_checksums, checksum_of_blocks, keys};
use helixfs_wire::Result;
use smallvec::SmallVec;

/// Each block is charged for the header and leaf record that moving it would write. Otherwise a segment of tiny files
/// would look mostly empty however often it was compacted.
pub const OVERHEAD: u64 = 96;

pub type Blocks = SmallVec<[Block; FANOUT]>;

/// Appends one data record. Every piece but the last is a whole number of blocks.
pub fn store(transaction: &mut Transaction<'_>, family: u64, pieces: &[Bytes]) -> Result<Blocks> {
    let summed =
        pieces.iter().flat_map(|piece| piece.chunks(BLOCK).map(<[u8]>::len).zip(block_checksums(piece)));
    let sums: SmallVec<[_; FANOUT]> = summed.collect();
    let record_checksum = checksum_of_blocks(sums.iter().map(|&(_, sum)| sum));
    let start = transaction.log.append_data(family, record_checksum, pieces);
    let blocks: Blocks = (sums.into_iter().enumerate())
        .map(|(index, (length, checksum))| Block {
            address: start.plus(index * BLOCK),
            length,
            checksum,
            shared: false,
        })
        .collect();
    adjust_usage(transaction, start.segment(), charge(&blocks))?;
    Ok(blocks)
}

/// Records that one more leaf points at `block`.
pub fn share(transaction: &mut Transaction<'_>, block: &mut Block) -> Result<()> {
    let key = keys::sharers(block.address);
    let sharers = if block.shared { transaction.get(&key)?.unwrap_or(0) } else { 0 };
    block.shared = true;
    transaction.put(key, &sharers.saturating_add(1))
}

/// Records that one leaf no longer points at `blocks`.
pub fn release(transaction: &mut Transaction<'_>, blocks: impl Iterator<Item = Block>) -> Result<()> {
    let mut unused = Blocks::new();
    for block in blocks {
        let key = keys::sharers(block.address);
        match if block.shared { transaction.get(&key)? } else { None } {
            Some(sharers) => transaction.put_count(key, sharers.saturating_sub(1))?,
            None => unused.push(block),
        }
    }
    free(transaction, &unused)
}

/// Records that no leaf points at `blocks`.
pub fn free(transaction: &mut Transaction<'_>, blocks: &[Block]) -> Result<()> {
    charges(blocks).try_for_each(|(segment, bytes)| adjust_usage(transaction, segment, -bytes))
}

/// Records that leaves are about to point at `blocks`, which are not in the log.
pub fn occupy(transaction: &mut Transaction<'_>, blocks: &[Block]) -> Result<()> {
    charges(blocks).try_for_each(|(segment, bytes)| adjust_usage(transaction, segment, bytes))
}

fn charges(blocks: &[Block]) -> impl Iterator<Item = (SegmentId, i64)> {
    let runs = blocks.chunk_by(|a, b| a.address.segment() == b.address.segment());
    runs.map(|run| (run[0].address.segment(), charge(run)))
}

pub fn charge(blocks: &[Block]) -> i64 {
    blocks.iter().map(|block| block.length as u64 + OVERHEAD).sum::<u64>() as i64
}

fn adjust_usage(transaction: &mut Transaction<'_>, segment: SegmentId, bytes: i64) -> Result<()> {
    let key = keys::usage(segment);
    let usage = transaction.get(&key)?.unwrap_or(0).checked_add_signed(bytes).ok_or_else(|| {
        helixfs_wire::Error::Inconsistent(format!("the usage of segment {:08x} is too low", segment.0))
    })?;
    transaction.totals.used_bytes = transaction.totals.used_bytes.saturating_add_signed(bytes);
    transaction.put_count(key, usage)
}
