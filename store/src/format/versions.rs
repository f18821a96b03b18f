//! The records behind snapshots, forks and restores.

use helixfs_wire::{GrantId, ObjectId, PlainName, Timestamp};
use serde::{Deserialize, Serialize};

/// The stretch of time between two freezes of the live tree, each for a snapshot or a fork.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u64);

impl Epoch {
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// Keeps apart the keys of different trees, so that a lookup in one never passes over another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Version(pub u64);

impl Version {
    pub const LIVE: Self = Self(0);
    /// What the live tree has replaced or removed, and an earlier epoch still has.
    pub const PAST: Self = Self(u64::MAX);
}

/// One state of the volume's files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Tree {
    Live,
    /// The live tree as an epoch left it.
    Past(Epoch),
    /// A layer of records over a past epoch, named by the fork's grant.
    Fork {
        grant: GrantId,
        base: Epoch,
    },
}

impl Tree {
    /// No record is stored under a past tree's version. It only tells that tree's locks from those of other trees.
    pub fn version(self) -> Version {
        match self {
            Self::Live => Version::LIVE,
            Self::Past(epoch) => Version((1 << 62) | epoch.0),
            Self::Fork { grant, .. } => Version(grant.0),
        }
    }

    pub fn locate(self, id: ObjectId) -> Located {
        Located { version: self.version(), id }
    }
}

/// An object in one tree. It has the same id in the others, but not the same locks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Located {
    pub id: ObjectId,
    pub version: Version,
}

/// What precedes each record of a tree.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Birth {
    pub epoch: Epoch,
    /// A tombstone. No record follows, and it hides the one that would show through from an earlier epoch.
    pub is_removal: bool,
}

/// What every request must know before it reads a tree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timeline {
    pub epoch: Epoch,
    /// The latest epoch that must stay readable.
    pub pinned: Option<Epoch>,
    pub rewind: Option<Rewind>,
    /// Transactions in doubt.
    pub prepared: u64,
}

/// A restore that the records do not show yet. Until they do, the live tree reads as the records born
/// `since`, over the epoch `to`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rewind {
    pub to: Epoch,
    pub since: Epoch,
}

impl Rewind {
    /// The epoch that it goes back to, and the one that it displaces.
    pub fn pins(self) -> [Epoch; 2] {
        [self.to, Epoch(self.since.0.saturating_sub(1))]
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: PlainName,
    pub created: Timestamp,
    /// Later grants have never seen what it holds, whatever the clock says.
    #[serde(deserialize_with = "helixfs_wire::or_default")]
    pub last_grant: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Snapshots {
    pub count: u64,
    /// When one was last made or deleted.
    pub changed: Timestamp,
}
