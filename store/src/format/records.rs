//! The records of the index, encoded with postcard.

use std::ops::Range;

use helixfs_wire::{
    Device, GrantId, Kind, Name, ObjectId, Owner, Role, Seal, Stamp, Terms, Timestamp, Usage, ViewId,
    or_default,
};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Address, BLOCK, Content, Epoch, NodeId, Tree};

pub const ROOT: ObjectId = ObjectId(1);
/// Not an object. Its usage record counts the private copies of read-only holders, which are in nobody's quota.
pub const SCRATCH: ObjectId = ObjectId(0);
/// The folder `.snapshots`, which has no record.
pub const HISTORY: ObjectId = ObjectId(1 << 61);
/// Set in the id of a `lost+found`, which only administrators see.
pub const LOST_FOUND: u64 = 1 << 59;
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
    pub last_request_slot: u64,
    pub revocations: u64,
    /// The stamp of the latest request that changed something.
    pub stamp: Stamp,
    /// The sum of all segments' usage.
    pub used_bytes: u64,
    /// The second at which damage last destroyed a commit decision, or may have. Each transaction's number ends in
    /// it, and the outcome of a transaction that began earlier is unknown.
    pub decisions_lost_at: u32,
}

/// A directory entry, as the object that it names points back to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ParentEntry {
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
    pub place: Option<ParentEntry>,
    /// The directory in whose usage it counts: that of `place`, or of the last entry that named it.
    pub account: Option<ObjectId>,
    /// The view through which it was made.
    pub creator: ViewId,
    pub private: Option<Private>,
    pub loss: Option<Loss>,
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
            loss: None,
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

    pub fn content(&self) -> Option<Content> {
        if let Body::File(file) = &self.body { Some(file.content) } else { None }
    }

    /// What it counts for itself, without what lies below it.
    pub fn usage(&self) -> Usage {
        let content = match self.private.map(|private| private.cost) {
            Some(Cost::Beyond(bytes)) => self.content_bytes().saturating_sub(bytes),
            Some(Cost::Written(bytes)) => self.content_bytes().min(bytes),
            None => self.content_bytes(),
        };
        Usage { bytes: content.saturating_add(self.xattr_bytes), objects: 1 }
    }

    /// What a fork's own record counts for in its maker's quota.
    pub fn usage_in_fork(&self) -> Usage {
        if self.private.is_some_and(|private| !private.writable) {
            return Usage::default();
        }
        let own = self.written_bytes().min(self.forked_bytes).saturating_add(self.unwritten_bytes());
        Usage { bytes: own.saturating_add(self.xattr_bytes), objects: 1 }
    }

    pub fn kind(&self) -> Kind {
        match self.body {
            Body::File(_) => Kind::File,
            Body::Directory(_) => Kind::Directory,
            Body::Symlink(_) | Body::Link { .. } => Kind::Symlink,
            Body::Fifo => Kind::Fifo,
            Body::Socket => Kind::Socket,
            Body::CharacterDevice(_) => Kind::CharacterDevice,
            Body::BlockDevice(_) => Kind::BlockDevice,
        }
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == Kind::Directory
    }

    pub fn root_node(&self) -> Option<NodeId> {
        Some(self.content()?.root?.node)
    }

    /// In whole blocks, and without the holes that are not preallocated.
    pub fn content_bytes(&self) -> u64 {
        self.written_bytes().saturating_add(self.unwritten_bytes())
    }

    /// The holes that are preallocated.
    pub fn unwritten_bytes(&self) -> u64 {
        let ranges = if let Body::File(file) = &self.body { file.preallocated() } else { &[] };
        ranges.iter().map(|range| range.unwritten).fold(0, u64::saturating_add).saturating_mul(BLOCK as u64)
    }

    fn written_bytes(&self) -> u64 {
        self.content()
            .and_then(|content| content.root)
            .map_or(0, |root| root.blocks)
            .saturating_mul(BLOCK as u64)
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

/// What damage has taken from an object. Using the lost part gives an error until a repair has dealt with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Loss {
    /// This record only stands in for the real one.
    Record,
    /// Holes stand in for some of its blocks.
    Blocks,
    Xattrs,
}

/// Marks an orphan as an instance's version of an object, or as made in such a version.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Private {
    pub writable: bool,
    pub cost: Cost,
}

/// How much of a private object's content counts in its directory's usage.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Cost {
    /// All beyond so many bytes, for which the original counts. This is what a commit would add.
    Beyond(u64),
    /// As much as has been written to it. A file may have any number of such copies.
    Written(u64),
}

/// The usage of all below a directory. It makes a quota one comparison, and costs a change one record for each level.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct UsageRecord {
    pub parent: Option<ObjectId>,
    pub usage: Usage,
    /// The directory is gone. This record goes too, once nothing counts in it.
    pub retired: bool,
    /// A copy of its directory's mode and owner, from which a damaged one is rebuilt.
    pub guard: Option<(u32, Owner)>,
    /// No object lies more levels below the directory than this, of those that have been placed since format 1.
    #[serde(deserialize_with = "or_default")]
    pub height: u32,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct File {
    pub content: Content,
    pub state: FileState,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum FileState {
    #[default]
    Plain,
    /// The verifier of an exclusive create, until the file is first changed.
    Created([u8; 8]),
    /// In order, and with gaps between them.
    Preallocated(Vec<Preallocation>),
}

/// Blocks of a file that count in its quotas whether or not they have been written.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Preallocation {
    pub blocks: Range<u64>,
    /// How many of them are holes.
    pub unwritten: u64,
}

impl From<Content> for File {
    fn from(content: Content) -> Self {
        Self { content, state: FileState::Plain }
    }
}

impl File {
    pub fn preallocated(&self) -> &[Preallocation] {
        if let FileState::Preallocated(ranges) = &self.state { ranges } else { &[] }
    }

    pub fn forget_verifier(&mut self) {
        if let FileState::Created(_) = self.state {
            self.state = FileState::Plain;
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Directory {
    pub entries: u64,
    pub subdirectories: u64,
    /// Entries ever added, from which the next one's cookie comes.
    pub added: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
    /// Its [ticket](helixfs_wire::Token::ticket) has been used.
    #[serde(deserialize_with = "or_default")]
    pub is_ticket_spent: bool,
    /// Applies if its terms name an export.
    #[serde(deserialize_with = "or_default")]
    pub export: ExportRule,
    #[serde(deserialize_with = "or_default")]
    pub state: GrantState,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum GrantState {
    #[default]
    Active,
    /// Its own holder is refused until it is resumed. Its descendants each have a state of their own.
    Suspended,
    /// It was suspended already when a second cause came, which its giver may have forgotten.
    SuspendedAgain,
    /// It stays expired even if the clock is set back.
    Expired,
    /// It has ended with all of its descendants, whose records are being removed.
    Revoked,
}

impl GrantState {
    pub fn has_ended(self) -> bool {
        matches!(self, Self::Expired | Self::Revoked)
    }

    pub fn is_suspended(self) -> bool {
        matches!(self, Self::Suspended | Self::SuspendedAgain)
    }
}

/// What binds an export besides the terms of its grant.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExportRule {
    /// Its clients' root is believed, and not taken to be nobody.
    pub allows_root: bool,
    /// The entries that led to its folder. It reaches nothing unless all of them still do.
    pub path: Vec<PathEntry>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathEntry {
    pub directory: ObjectId,
    pub name: Name,
    pub object: ObjectId,
}

/// A grant, and the links crossed from its root or the snapshot entered there.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    pub grant: GrantId,
    pub links: SmallVec<[GrantId; 2]>,
    pub snapshot: Option<Epoch>,
}

/// What an NFSv4 client may have on a file besides a plain opening.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LockState {
    Locks,
    /// An opening that denies something, and perhaps locks too.
    Reservation,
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
