//! The records behind snapshots, forks and prepared transactions.

use helixfs_wire::{GrantId, Name, ObjectId, PlainName, Timestamp, Unfinished};
use serde::{Deserialize, Serialize};

use super::{Content, Object, RawKey};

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
    /// A layer of records over that. It is named by its grant.
    Fork {
        grant: GrantId,
        base: Epoch,
    },
}

impl Tree {
    /// No record is stored under a past tree's. It only tells that tree's locks from others'.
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
    /// No record follows. It hides the one that would show through from an earlier epoch.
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
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Snapshots {
    pub count: u64,
    /// When one was last made or deleted.
    pub changed: Timestamp,
}

/// The difference between two states of a tree, in terms that can be applied to a third.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Edits {
    pub entries: Vec<EntryEdit>,
    pub objects: Vec<ObjectEdit>,
    /// Objects that lose their last name.
    pub removed: Vec<ObjectId>,
    pub touches: Vec<Touch>,
}

impl Edits {
    /// The objects whose content, attributes or names change. Some come more than once.
    pub fn objects_changed(&self) -> impl Iterator<Item = ObjectId> {
        let named = self.entries.iter().flat_map(|entry| [entry.before, entry.after]).flatten();
        named.chain(self.objects.iter().map(|edit| edit.id))
    }

    pub fn contents(&self) -> impl Iterator<Item = Content> {
        self.objects.iter().filter_map(|edit| edit.record.content())
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.objects.is_empty() && self.touches.is_empty()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EntryEdit {
    pub directory: ObjectId,
    pub name: Name,
    pub before: Option<ObjectId>,
    pub after: Option<ObjectId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ObjectEdit {
    pub id: ObjectId,
    pub is_new: bool,
    /// Of its names here, only the one that it counts under means anything.
    pub record: Object,
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
}

/// A directory's times, which never conflict.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Touch {
    pub directory: ObjectId,
    pub modified_before: Timestamp,
    pub modified: Timestamp,
    pub accessed: Timestamp,
}

/// What a prepared transaction will do. It holds a reference to the content of each file in it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PrepareRecord {
    pub edits: Vec<(Tree, Edits)>,
    pub merged_forks: Vec<GrantId>,
    /// Each pins its epoch already.
    pub snapshots: Vec<(PlainName, Epoch)>,
    pub locks: Vec<RawKey>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Kept {
    pub record: Unfinished,
    /// The grant whose bound it counts against.
    pub account: GrantId,
}
