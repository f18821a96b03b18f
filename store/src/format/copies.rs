//! The records that relate a volume to its backups, its mirrors and its archive.

use std::time::Duration;

use helixfs_wire::{Extent, MirrorConfig, PlainName, Point, or_default};
use serde::{Deserialize, Serialize};

use super::{Address, Block, Epoch, Header, RecordKind, SegmentId, checksum_of_blocks};

/// A stretch of the log that one process wrote. Copies of a volume share the runs up to where they parted.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Run {
    pub id: [u8; 8],
    pub start: Address,
    pub end: Option<Address>,
    /// A repair or a forced promotion has ended the run, with changes that are in no run.
    pub is_rebuilt: bool,
}

impl Run {
    /// `committed` is the end of a run that is still going on.
    pub fn has(&self, point: Point, committed: Address) -> bool {
        self.id == point.run && point.log <= self.end.unwrap_or(committed).0
    }
}

/// What changes when a copy becomes the volume, and how far the archive has got.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct TermState {
    /// Rises with each restore and promotion.
    pub term: u64,
    /// The term in which this folder became the volume. The archive's objects are named by it.
    pub archive_term: u64,
    /// Cold segments before this one came with the copy, and are on the disk like any other.
    pub first_archived: SegmentId,
    /// No number before this one is given to a cold segment again.
    pub next_cold: SegmentId,
    /// The end of the cold data that has been put to use.
    pub cold_head: Address,
    /// Names the line of descent. A restore, a promotion that may have lost changes and a copy of the folder start one.
    #[serde(deserialize_with = "or_default")]
    pub descent: u64,
    /// The [identity](crate::disk::Disk::identity) of the folder that the volume was last opened in.
    #[serde(deserialize_with = "or_default")]
    pub folder: Option<u64>,
    /// The archive's objects before this one were sent by the folder that this one is a copy of.
    #[serde(deserialize_with = "or_default")]
    pub first_own: u32,
    /// Counts the seconds for which the volume has run while objects waited to be deleted. No clock can shorten those.
    #[serde(deserialize_with = "or_default")]
    pub waited_seconds: u64,
    /// The last epoch in which something was moved out of a share.
    #[serde(deserialize_with = "or_default")]
    pub moved_out_in: Option<Epoch>,
    #[serde(deserialize_with = "or_default")]
    pub next_tag_slot: u16,
    /// After a promotion, the terms on which the old primary becomes a mirror when it returns.
    #[serde(deserialize_with = "or_default")]
    pub predecessor: Option<MirrorRecord>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MirrorRecord {
    /// For how long it serves reads without word from the primary.
    pub lease: Duration,
    #[serde(deserialize_with = "or_default")]
    pub is_synchronous: bool,
    /// The mirror or the arbiter may take it to be in sync, so the primary waits for it from its start.
    #[serde(deserialize_with = "or_default")]
    pub is_awaited: bool,
}

/// In a mirror's copy of the log, where one run ends and the next begins.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct RunChange {
    pub from: [u8; 8],
    pub end: Address,
    pub to: [u8; 8],
    pub start: Address,
}

/// A segment that the archive has, or may have.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ArchivedObject {
    pub length: u32,
    /// The volume's [`TermState::waited_seconds`] when it marked the object as unused.
    #[serde(deserialize_with = "or_default")]
    pub unused_since: Option<u64>,
}

impl Default for TermState {
    fn default() -> Self {
        let first = SegmentId(1);
        Self {
            term: 0,
            archive_term: 0,
            first_archived: first,
            next_cold: first,
            cold_head: Address(0),
            descent: 0,
            folder: None,
            first_own: 0,
            waited_seconds: 0,
            moved_out_in: None,
            next_tag_slot: 0,
            predecessor: None,
        }
    }
}

/// The server that has taken a volume over.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Successor {
    pub address: Option<String>,
    /// Until the successor has taken over, the volume stays open for it to read.
    pub has_taken_over: bool,
    /// The successor has every change that this folder has.
    pub has_all: bool,
    /// This server has yet to offer itself to the successor as a mirror.
    #[serde(deserialize_with = "or_default")]
    pub rejoins: bool,
}

/// Tells a server to keep a mirror. It lies beside the mirror's folder, so that the loss of the folder is noticed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MirrorAssignment {
    pub config: MirrorConfig,
    pub stage: MirrorStage,
    /// Its promotion is a move, after which the old primary does not become a mirror.
    #[serde(deserialize_with = "or_default")]
    pub is_move: bool,
    /// This server was the primary, so mounts through its gateway go on to the new one.
    #[serde(deserialize_with = "or_default")]
    pub was_primary: bool,
    /// Until the mirror of an old primary has been filled.
    #[serde(deserialize_with = "or_default")]
    pub rejoining: Option<Rejoining>,
    /// The highest term of a primary that it has followed.
    #[serde(deserialize_with = "or_default")]
    pub term: u64,
    /// The addresses of the volume's other mirrors.
    #[serde(deserialize_with = "or_default")]
    pub others: Vec<String>,
}

impl MirrorAssignment {
    pub fn new(config: MirrorConfig) -> Self {
        let (is_move, was_primary, rejoining, term, others) = Default::default();
        Self { config, stage: MirrorStage::Following, is_move, was_primary, rejoining, term, others }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rejoining {
    /// The old folder's segments before this one are the same as the new primary's.
    pub parted_in: SegmentId,
    /// The volume that the old folder becomes, if it has changes that the new primary lacks.
    pub set_aside_as: Option<PlainName>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MirrorStage {
    Following,
    /// The mirror becomes the primary once the old primary has handed everything over.
    Receiving,
    /// The mirror is raising etcd's term from `seen`. Promotion fails if another server has already raised it.
    Claiming {
        seen: u64,
        term: u64,
        is_lossless: bool,
    },
    TakingOver {
        term: u64,
        is_lossless: bool,
    },
    /// The mirror is now the primary, and has yet to tell the old one.
    Succeeded {
        term: u64,
        is_lossless: bool,
    },
}

/// Whether a block that is in use now was at this address already, at an earlier point of the same history. Copies
/// keep the original's addresses and no address is used twice, so this one comparison says which blocks a copy has.
pub fn predates(address: u64, point: Point) -> bool {
    address < if Address(address).segment().is_cold() { point.cold } else { point.log }
}

/// The extent of blocks that follow one another in the log.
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
