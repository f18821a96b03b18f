//! Files, directories and the rest, apart from their names.

use std::ops::{Deref, DerefMut};

use helixfs_protocol::{
    Attributes, Before, Device, Error, GrantId, Kind, ObjectId, Owner, Result, Timestamp,
};

use crate::content;
use crate::format::{BLOCK, Body, Directory, File, Object, keys};
use crate::index::{Index, Until};
use crate::store::Transaction;

/// An object's record together with its id.
#[derive(Clone, Debug)]
pub struct Inode {
    pub id: ObjectId,
    record: Object,
}

impl Inode {
    pub fn find(index: &Index, id: ObjectId) -> Result<Option<Self>> {
        Ok(index.get(&keys::object(id))?.map(|record| Self { id, record }))
    }

    /// An object that another record refers to.
    pub fn load(index: &Index, id: ObjectId) -> Result<Self> {
        Ok(Self { id, record: index.require(&keys::object(id))? })
    }

    /// A new object without a name, for the caller to save.
    pub fn new(
        transaction: &mut Transaction<'_>,
        body: Body,
        mode: u32,
        owner: Owner,
        creator: GrantId,
    ) -> Self {
        transaction.totals.last_object += 1;
        transaction.totals.objects += 1;
        let now = transaction.now;
        let record = Object {
            epoch: transaction.totals.epoch,
            mode,
            owner,
            names: 0,
            place: None,
            creator,
            xattrs: 0,
            accessed: now,
            modified: now,
            changed: Timestamp::default(),
            created: now,
            body,
        };
        Self { id: ObjectId(transaction.totals.last_object), record }
    }

    /// Clients judge their caches by the change time, so it moves forward even if the clock does not.
    pub fn save(&mut self, transaction: &mut Transaction<'_>) -> Result<()> {
        self.changed = transaction.now.max(self.changed.successor());
        self.epoch = transaction.totals.epoch;
        transaction.put(keys::object(self.id), &self.record)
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
        transaction.totals.objects = transaction.totals.objects.saturating_sub(1);
        Ok(())
    }

    pub fn kind(&self) -> Kind {
        match self.body {
            Body::File(_) => Kind::File,
            Body::Directory(_) => Kind::Directory,
            Body::Symlink(_) => Kind::Symlink,
            Body::Fifo => Kind::Fifo,
            Body::Socket => Kind::Socket,
            Body::CharacterDevice(_) => Kind::CharacterDevice,
            Body::BlockDevice(_) => Kind::BlockDevice,
        }
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == Kind::Directory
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
            _ => 0,
        }
    }

    pub fn attributes(&self, filesystem: u64) -> Attributes {
        let (mut links, mut blocks, mut device) = (self.names, 0, Device::default());
        match &self.body {
            Body::File(file) => blocks = file.content.root.map_or(0, |root| root.blocks),
            Body::Directory(directory) if self.names > 0 => {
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
            used: blocks.saturating_mul(BLOCK as u64),
            device,
            filesystem,
            inode: self.id.0,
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
