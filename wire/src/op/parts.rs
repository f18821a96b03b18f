//! The values that requests and replies are made of.

use std::marker::PhantomData;

use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use crate::{
    Access, Attributes, Device, GrantId, Handle, Kind, Name, Node, ObjectId, OpenId, PlainName, Settings,
    Token,
};

/// When a change is acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Durability {
    /// At once. It reaches the disk within a second, after all earlier changes.
    Soon,
    /// When it would survive a power cut.
    Stable,
    /// As `Soon` on a volume that its server keeps for scratch data, and as `Stable` on any other.
    StableUnlessScratch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Opening {
    pub id: OpenId,
    pub access: Access,
    /// What no other opening, and no request without one, may do to the content meanwhile. It takes the right `w`.
    pub deny: Access,
}

impl Opening {
    /// An opening that denies nothing to others.
    pub fn new(id: OpenId, access: Access) -> Self {
        Self { id, access, deny: Access::empty() }
    }

    pub fn clashes_with(self, other: Self) -> bool {
        self.deny.intersects(other.access) || self.access.intersects(other.deny)
    }
}

/// The kind of object to create.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum NewObject {
    File(IfExists),
    Directory,
    Symlink { target: Vec<u8> },
    Fifo,
    Socket,
    CharacterDevice(Device),
    BlockDevice(Device),
}

/// What creating a file does when the name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum IfExists {
    Fail,
    /// Use the file that is there. Of the settings, only the size applies to it.
    Reuse,
    /// Fail, unless the file was made by a request with this same verifier.
    FailUnlessMadeWith([u8; 8]),
}

/// What a name must lead to for a request to go ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expect {
    Anything,
    Directory,
    NotDirectory,
    Object(ObjectId),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Walked {
    /// The object that the walk started from.
    pub start: Attributes,
    pub steps: Vec<Node>,
    /// Why there are fewer steps than names.
    pub stopped: Option<crate::Error>,
}

/// The answer to [`CheckAccess`](super::CheckAccess).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Allowed {
    /// Read a file, or list a directory.
    pub read: bool,
    /// Run a file, or look a name up in a directory.
    pub execute: bool,
    /// Change a file's content.
    pub write: bool,
    pub add_entries: bool,
    pub remove_entries: bool,
}

impl Allowed {
    /// What is allowed in a folder that nobody can change.
    pub const BROWSING: Self =
        Self { read: true, execute: true, write: false, add_entries: false, remove_entries: false };
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub directory: Attributes,
    pub entries: Vec<Entry>,
    /// No entry follows these.
    pub complete: bool,
    /// No entry has a higher cookie yet, if the directory can tell.
    #[serde(deserialize_with = "crate::or_default")]
    pub last_cookie: Option<u64>,
}

impl Listing {
    /// Leaves out what has been added since the listing's first page, which gave `last_cookie`. Without that, a listing
    /// never ends while its reader makes each name anew.
    pub fn up_to(mut self, last_cookie: Option<u64>) -> Self {
        self.last_cookie = last_cookie.or(self.last_cookie);
        let kept = self.entries.partition_point(|entry| last_cookie.is_none_or(|last| entry.cookie <= last));
        self.complete |= kept < self.entries.len();
        self.entries.truncate(kept);
        self
    }
}

/// One name in a directory's listing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub name: Name,
    /// Continues the listing after this entry, however the directory has changed since.
    pub cookie: u64,
    pub inode: u64,
    pub kind: Kind,
    /// If the node was asked for and is absent, looking the name up gives it or says why not.
    pub node: Option<Node>,
    #[doc(hidden)]
    #[serde(skip)]
    pub non_exhaustive: (),
}

/// Used and free space, under the quota that leaves the least room or else on the volume's disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub used_objects: u64,
    pub free_objects: u64,
    #[doc(hidden)]
    #[serde(skip)]
    pub non_exhaustive: (),
}

/// One member of a file set. A volume takes snapshots first, then instances, and then the rest in order.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Step {
    /// Commits an instance if its mode allows that, and closes it. Its lock must still be held.
    Instance(OpenId),
    Edit {
        token: Token,
        path: Vec<Name>,
        edit: Edit,
    },
    /// Publishes a fork that descends from the token's grant, and ends it.
    Merge {
        token: Token,
        fork: GrantId,
    },
    /// For the volume's administrator.
    Snapshot {
        token: Token,
        name: PlainName,
    },
    /// For the volume's administrator, and as its only step.
    Restore {
        token: Token,
        restore: SnapshotRestore,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotRestore {
    pub name: PlainName,
    /// The name for a snapshot of what the volume has until then.
    pub undo: Option<PlainName>,
}

/// Keeps no more than one item too many, for which the volume refuses the request. A frame has room for a
/// million, and they would take hundreds of megabytes.
pub(super) fn at_most<'de, D: Deserializer<'de>, T: Deserialize<'de>, const MOST: usize>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    struct Items<T>(usize, PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for Items<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("a list")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut all: A) -> Result<Vec<T>, A::Error> {
            let mut items = Vec::with_capacity(all.size_hint().unwrap_or(0).min(self.0 + 1));
            while let Some(item) = all.next_element()? {
                items.extend((items.len() <= self.0).then_some(item));
            }
            Ok(items)
        }
    }

    deserializer.deserialize_seq(Items(MOST, PhantomData))
}

/// What a file set does at a path.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Edit {
    Create {
        what: NewObject,
        settings: Settings,
    },
    /// Gives a name to an open file that has none, or moves its content into the file that is there, and closes it.
    Put {
        file: Handle,
        open: OpenId,
    },
    /// Sets attributes. Neither this nor `Create` takes a size.
    Set(Settings),
    Remove,
    Rename {
        to: Vec<Name>,
    },
    #[doc(hidden)]
    Ensure(Box<super::Desired>),
}

impl Edit {
    /// About its length on the wire.
    #[doc(hidden)]
    pub fn byte_count(&self) -> usize {
        if let Self::Ensure(desired) = self { desired.byte_count() } else { 64 }
    }
}
