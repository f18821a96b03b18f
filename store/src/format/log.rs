//! The records of the log.

use super::{Address, block_checksums, checksum};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordKind {
    /// Blocks of one leaf of a content tree. All but the last are full.
    Data = 1,
    /// The changes of one transaction to the index.
    Commit = 2,
    /// The log goes on at the start of the next segment.
    End = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: RecordKind,
    pub length: u32,
    pub payload_checksum: u32,
    /// For data, the family of the leaves that may point into it. For a commit, where the one before it
    /// ended, which shows whether a damaged stretch of the log held any.
    pub owner: u64,
}

/// Goes into every header's checksum, so that a stale block of another volume is never a record.
#[derive(Clone, Copy, Debug)]
pub struct Salt(pub [u8; 16]);

impl Header {
    pub const LENGTH: usize = 24;
    pub(crate) const END: Self = Self { kind: RecordKind::End, length: 0, payload_checksum: 0, owner: 0 };

    /// The checksum covers the address too, so a record is valid only where it was written.
    pub fn encode(&self, at: Address, salt: Salt) -> [u8; Self::LENGTH] {
        let mut covered = [0; Self::LENGTH + 8 + 16];
        covered[4] = self.kind as u8;
        covered[8..12].copy_from_slice(&self.length.to_le_bytes());
        covered[12..16].copy_from_slice(&self.payload_checksum.to_le_bytes());
        covered[16..24].copy_from_slice(&self.owner.to_le_bytes());
        covered[24..32].copy_from_slice(&at.0.to_le_bytes());
        covered[32..].copy_from_slice(&salt.0);
        let sum = checksum(&covered[4..]);
        covered[..4].copy_from_slice(&sum.to_le_bytes());
        std::array::from_fn(|index| covered[index])
    }

    /// A quick test that most other bytes fail.
    pub(crate) fn may_start(bytes: &[u8]) -> bool {
        matches!(bytes, [_, _, _, _, 1..=3, 0, 0, 0, ..])
    }

    pub fn decode(bytes: &[u8], at: Address, salt: Salt) -> Option<Self> {
        let kinds = [RecordKind::Data, RecordKind::Commit, RecordKind::End];
        let header = Self {
            kind: kinds.into_iter().find(|&kind| bytes.get(4) == Some(&(kind as u8)))?,
            length: u32::from_le_bytes(*bytes.get(8..)?.first_chunk()?),
            payload_checksum: u32::from_le_bytes(*bytes.get(12..)?.first_chunk()?),
            owner: u64::from_le_bytes(*bytes.get(16..)?.first_chunk()?),
        };
        (header.encode(at, salt) == bytes).then_some(header)
    }

    pub fn matches(&self, payload: &[u8]) -> bool {
        self.payload_checksum
            == match self.kind {
                RecordKind::Data => checksum_of_data(payload),
                RecordKind::Commit | RecordKind::End => checksum(payload),
            }
    }
}

/// A data record's checksum is that of its blocks' checksums, so that data is summed only once.
pub fn checksum_of_blocks(blocks: impl Iterator<Item = u32>) -> u32 {
    let sums: smallvec::SmallVec<[u8; 256]> = blocks.flat_map(u32::to_le_bytes).collect();
    checksum(&sums)
}

pub fn checksum_of_data(payload: &[u8]) -> u32 {
    checksum_of_blocks(block_checksums(payload).into_iter())
}
