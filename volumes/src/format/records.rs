//! The records of the index, encoded with postcard.

use helixfs_protocol::{
    Device, GrantId, Kind, Name, ObjectId, Owner, Role, Seal, Stamp, Terms, Timestamp, Usage, ViewId,
};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Address, BLOCK, Content, Epoch, Tree};

pub const ROOT: ObjectId = ObjectId(1);
/// No object. Its tally holds the copies of those who may not write, and so use up nobody's quota.
pub const SCRATCH: ObjectId = ObjectId(0);
/// The folder `.snapshots`, which has no record.
pub const HISTORY: ObjectId = ObjectId(1 << 61);
pub const OWNER_GRANT: GrantId = GrantId(1);
/// Set in the id of a view beyond a link or in `.snapshots`, above bits that are a keyed digest of its route.
pub const LINKED_VIEW: u64 = 1 << 62;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Checkpoint {
    /// The index file holds every transaction before this address, and none after.
    pub replay_from: Address,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub last_object: u64,
    pub last_node: u64,
    pub last_grant: u64,
    pub last_receipt: u64,
    pub revocations: u64,
    /// Of the latest request that changed something.
    pub stamp: Stamp,
    /// The sum of all segments' usage.
    pub used_bytes: u64,
}

/// A directory entry, as the object that it names points back to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub directory: ObjectId,
    pub cookie: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Object {
    pub mode: u32,
    pub owner: Owner,
    /// Entries that name it. The root counts as having one.
    pub names: u32,
    /// One of those entries. The root and orphans have none.
    pub place: Option<Place>,
    /// The directory in whose tally it counts: that of `place`, or of the last place it had.
    pub account: Option<ObjectId>,
    /// The view through which it was made.
    pub creator: ViewId,
    pub private: Option<Private>,
    pub xattrs: u16,
    pub xattr_bytes: u64,
    /// In a fork's own record, up to so many bytes of its content are not the original's.
    pub forked_bytes: u64,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub created: Timestamp,
    pub body: Body,
}

impl Object {
    pub fn new(body: Body, mode: u32, owner: Owner, creator: ViewId, now: Timestamp) -> Self {
        Self {
            mode,
            owner,
            names: 0,
            place: None,
            account: None,
            creator,
            private: None,
            xattrs: 0,
            xattr_bytes: 0,
            forked_bytes: 0,
            accessed: now,
            modified: now,
            changed: Timestamp::default(),
            created: now,
            body,
        }
    }

    /// In whole blocks, and without holes.
    pub fn content_bytes(&self) -> u64 {
        let Body::File(file) = &self.body else { return 0 };
        file.content.root.map_or(0, |root| root.blocks).saturating_mul(BLOCK as u64)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Body {
    File(File),
    Directory(Directory),
    Symlink(Vec<u8>),
    Fifo,
    Socket,
    CharacterDevice(Device),
    BlockDevice(Device),
    /// A deposited grant, and its root. The grant may have ended since.
    Link {
        grant: GrantId,
        target: ObjectId,
    },
}

/// Marks an orphan as an instance's version of an object, or as made in such a version.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Private {
    pub writable: bool,
    pub cost: Cost,
}

/// How much of a private object's content counts in its tally.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Cost {
    /// All beyond so many bytes, for which the original counts. This is what a commit would add.
    Beyond(u64),
    /// As much as has been written to it. A file may have any number of such copies.
    Written(u64),
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Tally {
    pub parent: Option<ObjectId>,
    pub usage: Usage,
    /// Its directory is gone. It goes too, once nothing counts in it.
    pub retired: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct File {
    pub content: Content,
    /// From an exclusive create, until the file is first changed.
    pub verifier: Option<[u8; 8]>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Directory {
    pub entries: u64,
    pub subdirectories: u64,
    /// Entries ever added, from which the next one's cookie comes.
    pub added: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub object: ObjectId,
    pub cookie: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listed {
    pub object: ObjectId,
    pub kind: Kind,
    pub name: Name,
}

/// Has no `Debug`, as it holds a secret.
#[derive(Clone, Serialize, Deserialize)]
pub struct Grant {
    /// Only the owner's grant has none.
    pub parent: Option<GrantId>,
    /// The links crossed on the way from the parent's root to its own.
    pub via: Vec<GrantId>,
    pub role: Role,
    pub tree: Tree,
    pub root: ObjectId,
    /// Covered by every seal made for this grant.
    pub secret: [u8; 16],
    pub created: Timestamp,
    pub descendants: u64,
    pub terms: Terms,
}

/// A grant, and the links crossed from its root or the snapshot entered there.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    pub grant: GrantId,
    pub links: SmallVec<[GrantId; 2]>,
    pub snapshot: Option<Epoch>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct User {
    pub standing: GrantId,
    pub password: PasswordHash,
}

/// Argon2id, version 1.3, in one lane.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct PasswordHash {
    pub memory_kib: u32,
    pub passes: u32,
    pub salt: [u8; 16],
    pub digest: [Seal; 2],
}
