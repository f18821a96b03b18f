//! The records of merges and of transactions across volumes.

use helixfs_wire::op::SnapshotRestore;
use helixfs_wire::{GrantId, Name, ObjectId, PlainName, Timestamp, Unfinished, or_default};
use serde::{Deserialize, Serialize};

use super::{Content, Epoch, Object, RawKey, Tree};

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
    /// Of the record's fields about names, only the entry that it counts under is meaningful.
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

/// What a prepared transaction will do. It holds a reference to the content of each file in it. It holds edits and
/// not changed keys, because usage, reference counts and cookies go on changing while the transaction is in doubt.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PrepareRecord {
    pub edits: Vec<(Tree, Edits)>,
    pub merged_forks: Vec<GrantId>,
    /// Each pins its epoch already.
    pub snapshots: Vec<(PlainName, Epoch)>,
    pub locks: Vec<RawKey>,
    #[serde(deserialize_with = "or_default")]
    pub restore: Option<SnapshotRestore>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UnfinishedRecord {
    pub record: Unfinished,
    /// The grant whose bound it counts against.
    pub account: GrantId,
}
