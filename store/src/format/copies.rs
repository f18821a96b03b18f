//! The records that relate a volume to its backups, its mirrors and its archive.

use helixfs_wire::{Extent, MirrorConfig, Point};
use serde::{Deserialize, Serialize};

use super::{Address, Block, Header, RecordKind, SegmentId, checksum_of_blocks};

/// A stretch of the log that one process wrote. Copies of a volume share the runs up to where they parted.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Run {
    pub id: [u8; 8],
    pub start: Address,
    pub end: Option<Address>,
    /// A repair has ended it, with changes that the log does not have.
    pub is_rebuilt: bool,
}

/// What changes when a copy becomes the volume, and how far the archive has got.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct TermState {
    /// It rises with each restore and promotion.
    pub term: u64,
    /// The term in which this folder became the volume. The archive's objects are named by it.
    pub archive_term: u64,
    /// Cold segments before this one came with the copy, and are on the disk like any other.
    pub first_archived: SegmentId,
    /// No number before this one is given to a cold segment again.
    pub next_cold: SegmentId,
    /// The end of the cold data that has been put to use.
    pub cold_head: Address,
}

impl Default for TermState {
    fn default() -> Self {
        Self {
            term: 0,
            archive_term: 0,
            first_archived: SegmentId(1),
            next_cold: SegmentId(1),
            cold_head: Address(0),
        }
    }
}

/// Who has a volume now.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Successor {
    pub address: Option<String>,
    /// Until it has, the volume stays open for it to read.
    pub has_taken_over: bool,
    /// It has all that this folder has.
    pub has_all: bool,
}

/// A server's duty to keep a mirror. It lies beside the mirror's folder, so that the loss of that is noticed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MirrorAssignment {
    pub order: MirrorConfig,
    pub stage: MirrorStage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MirrorStage {
    Following,
    /// It is to become the primary once the old one has handed everything over.
    Receiving,
    /// It raises etcd's term from `seen`, and gives up if another has been there first.
    Claiming {
        seen: u64,
        term: u64,
        is_lossless: bool,
    },
    TakingOver {
        term: u64,
        is_lossless: bool,
    },
    /// It is the primary, and has yet to tell the old one.
    Succeeded {
        term: u64,
        is_lossless: bool,
    },
}

/// Whether a block that is in use now was at this address already, at an earlier point of the same history.
pub fn predates(address: u64, point: Point) -> bool {
    address < if Address(address).segment().is_cold() { point.cold } else { point.log }
}

/// Of blocks that run into one another.
pub fn extent_of(family: u64, run: &[Block]) -> Extent {
    Extent {
        family,
        address: run.first().map_or(0, |first| first.address.0),
        length: run.iter().map(|block| block.length as u32).sum(),
        checksum: checksum_of_blocks(run.iter().map(|block| block.checksum)),
    }
}

impl From<Extent> for Header {
    fn from(Extent { family, length, checksum, .. }: Extent) -> Self {
        Self { kind: RecordKind::Data, length, payload_checksum: checksum, owner: family }
    }
}
