//! Files, directories and the rest, apart from their names.

use std::ops::{Deref, DerefMut};

use helixfs_protocol::{
    Attributes, Before, Device, Error, Kind, ObjectId, Owner, Result, Timestamp, Usage, ViewId, limits,
};

use crate::format::{BLOCK, Body, Cost, Directory, File, Object, Private, keys};
use crate::index::{Index, Until};
use crate::store::Transaction;
use crate::{content, tallies};

/// What a link that cannot be crossed points to, as a symbolic link. The slash keeps anything from
/// being made there.
pub const ENDED_LINK: &[u8] = b"(this link has ended)/";

/// An object's record together with its id.
#[derive(Clone, Debug)]
pub struct Inode {
    pub id: ObjectId,
    record: Object,
    /// Where it counts in the tallies and for how much, unless it is new.
    charged: Option<(Option<ObjectId>, Usage)>,
}

impl Inode {
    pub fn find(index: &Index, id: ObjectId) -> Result<Option<Self>> {
        Ok(index.get(&keys::object(id))?.map(|record| Self::stored(id, record)))
    }

    /// An object that another record refers to.
    pub fn load(index: &Index, id: ObjectId) -> Result<Self> {
        Ok(Self::stored(id, index.require(&keys::object(id))?))
    }

    fn stored(id: ObjectId, record: Object) -> Self {
        let inode = Self { id, record, charged: None };
        Self { charged: Some((inode.account, inode.usage())), ..inode }
    }

    /// A new object without a name, for the caller to save.
    pub fn new(
        transaction: &mut Transaction<'_>,
        body: Body,
        mode: u32,
        owner: Owner,
        creator: ViewId,
    ) -> Self {
        transaction.totals.last_object += 1;
        let now = transaction.now;
        let record = Object {
            epoch: transaction.totals.epoch,
            mode,
            owner,
            names: 0,
            place: None,
            account: None,
            creator,
            private: None,
            xattrs: 0,
            xattr_bytes: 0,
            accessed: now,
            modified: now,
            changed: Timestamp::default(),
            created: now,
            body,
        };
        Self { id: ObjectId(transaction.totals.last_object), record, charged: None }
    }

    /// Clients judge their caches by the change time, so it moves forward even if the clock does not.
    pub fn save(&mut self, transaction: &mut Transaction<'_>) -> Result<()> {
        self.changed = transaction.now.max(self.changed.successor());
        self.epoch = transaction.totals.epoch;
        self.account = self.place.map(|place| place.directory).or(self.account);
        self.charge(transaction)?;
        transaction.put(keys::object(self.id), &self.record)
    }

    /// Brings the tallies up to date with where it is and what it holds.
    fn charge(&mut self, transaction: &mut Transaction<'_>) -> Result<()> {
        let (account, usage, nothing) = (self.account, self.usage(), Usage::default());
        match self.charged.replace((account, usage)) {
            Some(charged) if charged == (account, usage) => Ok(()),
            Some((earlier, was)) if earlier == account => {
                tallies::adjust(transaction, account, usage, was).map(drop)
            }
            charged => {
                let below = if self.is_directory() {
                    tallies::place(transaction, self.id, account)?
                } else {
                    nothing
                };
                let depth = tallies::adjust(transaction, account, usage + below, nothing)?;
                match charged {
                    Some((earlier, was)) => {
                        tallies::adjust(transaction, earlier, nothing, was + below).map(drop)
                    }
                    None if depth > limits::PATH_DEPTH => Err(Error::NameTooLong),
                    None => Ok(()),
                }
            }
        }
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

    /// Notes that up to so many bytes of its content are no longer the original's.
    pub fn note_written(&mut self, bytes: u64) {
        if let Some(Private { cost: Cost::Written(written), .. }) = &mut self.private {
            *written = written.saturating_add(bytes);
        }
    }

    /// In whole blocks, and without holes.
    pub fn content_bytes(&self) -> u64 {
        let Body::File(file) = &self.body else { return 0 };
        file.content.root.map_or(0, |root| root.blocks).saturating_mul(BLOCK as u64)
    }

    /// Whether a link leads to it.
    pub fn is_kept(&self, index: &Index) -> Result<bool> {
        Ok(index.get(&keys::keepers(self.id))?.is_some())
    }

    pub fn is_alive(&self, index: &Index) -> Result<bool> {
        Ok(self.names > 0 || self.is_kept(index)?)
    }

    pub fn has_entries(&self) -> bool {
        matches!(&self.body, Body::Directory(directory) if directory.entries > 0)
    }

    /// Keeps an object without a name until nobody has it open, or the server restarts.
    pub fn save_as_orphan(&mut self, transaction: &mut Transaction<'_>) -> Result<()> {
        transaction.put(keys::orphan(self.id), &())?;
        self.save(transaction)
    }

    pub fn destroy(self, transaction: &mut Transaction<'_>) -> Result<()> {
        if let Body::File(file) = &self.body {
            content::discard(transaction, file.content)?;
        }
        if self.xattrs > 0 {
            for (key, _) in transaction.scan(&keys::xattr(self.id, &[]), Until::EndOfId, usize::MAX)? {
                transaction.remove(keys::xattr(self.id, &key.tail));
            }
        }
        transaction.remove(keys::object(self.id));
        if self.is_directory() {
            tallies::retire(transaction, self.id)?;
        }
        let (account, was) = self.charged.unwrap_or_default();
        tallies::adjust(transaction, account, Usage::default(), was).map(drop)
    }

    pub fn destroy_orphan(self, transaction: &mut Transaction<'_>) -> Result<()> {
        transaction.remove(keys::orphan(self.id));
        self.destroy(transaction)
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

    pub fn is_link(&self) -> bool {
        matches!(self.body, Body::Link { .. })
    }

    pub fn file(&mut self) -> Result<&mut File> {
        match &mut self.record.body {
            Body::File(file) => Ok(file),
            Body::Directory(_) => Err(Error::IsDirectory),
            _ => Err(Error::invalid("not a regular file")),
        }
    }

    pub fn directory(&mut self) -> Result<&mut Directory> {
        match &mut self.record.body {
            Body::Directory(directory) => Ok(directory),
            _ => Err(Error::NotDirectory),
        }
    }

    pub fn before(&self) -> Before {
        Before { size: self.size(), modified: self.modified, changed: self.changed }
    }

    fn size(&self) -> u64 {
        match &self.body {
            Body::File(file) => file.content.size,
            Body::Directory(_) => BLOCK as u64,
            Body::Symlink(target) => target.len() as u64,
            Body::Link { .. } => ENDED_LINK.len() as u64,
            _ => 0,
        }
    }

    /// `linked` says that it is the root of a link, which counts as a name if it has no other.
    pub fn attributes(&self, filesystem: u64, inode: u64, linked: bool) -> Attributes {
        let (mut links, mut device) = (self.names.max(linked.into()), Device::default());
        match &self.body {
            Body::Directory(directory) if links > 0 => {
                links = u32::try_from(directory.subdirectories).unwrap_or(u32::MAX).saturating_add(2);
            }
            Body::CharacterDevice(numbers) | Body::BlockDevice(numbers) => device = *numbers,
            _ => {}
        }
        Attributes {
            kind: self.kind(),
            mode: self.mode,
            links,
            uid: self.owner.uid,
            gid: self.owner.gid,
            size: self.size(),
            used: self.content_bytes(),
            device,
            filesystem,
            inode,
            linked,
            accessed: self.accessed,
            modified: self.modified,
            changed: self.changed,
            created: self.created,
        }
    }
}

impl Deref for Inode {
    type Target = Object;

    fn deref(&self) -> &Object {
        &self.record
    }
}

impl DerefMut for Inode {
    fn deref_mut(&mut self) -> &mut Object {
        &mut self.record
    }
}
