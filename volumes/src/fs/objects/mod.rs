//! Files, directories and the rest, apart from their names.

pub mod forks;
pub mod posix;
pub mod usage_records;
pub mod user;
pub mod xattrs;

use std::ops::{Deref, DerefMut};

use helixfs_store::format::{
    BLOCK, Body, Content, Cost, Directory, File, FileState, Located, Loss, Object, Private, Tree,
    UsageRecord, keys,
};
use helixfs_store::{Index, Transaction, Until, history};
use helixfs_wire::{
    Attributes, Before, Device, Error, ObjectId, Owner, Result, Timestamp, Usage, ViewId, limits,
};

use super::content;

/// What a link that cannot be crossed points to, as a symbolic link. The slash keeps anything from
/// being made there.
pub const ENDED_LINK: &[u8] = b"(this link has ended)/";

/// An object's record together with its id.
#[derive(Clone, Debug)]
pub struct Inode {
    pub id: ObjectId,
    pub tree: Tree,
    record: Object,
    /// The directory whose usage it counts in, and for how much. `None` for a new object.
    charged: Option<(Option<ObjectId>, Usage)>,
    /// Its mode and owner as they are stored.
    guard: Option<(u32, Owner)>,
}

impl Inode {
    pub fn find(index: &Index<'_>, id: ObjectId) -> Result<Option<Self>> {
        Ok(index.get(&keys::object(id))?.map(|record| Self::stored(index.tree, id, record)))
    }

    /// As [`Inode::find`], for one that is likely to be looked at again before it changes.
    pub fn find_hot(index: &Index<'_>, id: ObjectId) -> Result<Option<Self>> {
        let record = index.get_shared(&keys::object(id))?;
        Ok(record.map(|record| Self::stored(index.tree, id, Object::clone(&record))))
    }

    /// An object that another record refers to.
    pub fn load(index: &Index<'_>, id: ObjectId) -> Result<Self> {
        Ok(Self::stored(index.tree, id, index.require(&keys::object(id))?))
    }

    fn stored(tree: Tree, id: ObjectId, record: Object) -> Self {
        let (charged, guard) = (Some((record.account, record.usage())), Some((record.mode, record.owner)));
        Self { id, tree, record, charged, guard }
    }

    /// A new object without a name, for the caller to save.
    pub fn new(
        transaction: &mut Transaction<'_>,
        body: Body,
        mode: u32,
        owner: Owner,
        creator: ViewId,
    ) -> Self {
        let id = Self::next_id(transaction);
        Self::unsaved(transaction.tree, id, Object::new(body, mode, owner, creator, transaction.now))
    }

    pub fn next_id(transaction: &mut Transaction<'_>) -> ObjectId {
        transaction.totals.last_object = transaction.totals.last_object.saturating_add(1);
        ObjectId(transaction.totals.last_object)
    }

    /// A read-only folder that has no record, such as `.snapshots`.
    pub fn virtual_folder(id: ObjectId, subdirectories: u64, creator: ViewId, time: Timestamp) -> Self {
        let body = Body::Directory(Directory { subdirectories, ..Directory::default() });
        let record = Object::new(body, 0o555, Owner::ROOT, creator, time);
        Self::unsaved(Tree::Live, id, Object { names: 1, changed: time, ..record })
    }

    fn unsaved(tree: Tree, id: ObjectId, record: Object) -> Self {
        Self { id, tree, record, charged: None, guard: None }
    }

    /// As [`Inode::new`], for an object that `model` describes in another tree. It starts empty.
    pub fn blank(index: &Index<'_>, id: ObjectId, model: &Object) -> Self {
        let body = match &model.body {
            Body::File(_) => Body::File(File::default()),
            Body::Directory(_) => Body::Directory(Directory::default()),
            other => other.clone(),
        };
        let Object { mode, owner, creator, created, .. } = *model;
        Self::unsaved(index.tree, id, Object::new(body, mode, owner, creator, created))
    }

    pub fn located(&self) -> Located {
        self.tree.locate(self.id)
    }

    /// Clients judge their caches by the change time, so it moves forward even if the clock does not.
    pub fn save(&mut self, transaction: &mut Transaction<'_>) -> Result<()> {
        self.changed = transaction.now.max(self.changed.successor());
        self.account = self.place.map(|place| place.directory).or(self.account);
        self.make_own(transaction)?;
        self.charge(transaction)?;
        let guard = (self.mode, self.owner);
        if self.guard.replace(guard) != Some(guard) && self.is_directory() {
            usage_records::update(transaction, self.id, |record| record.guard = Some(guard))?;
        }
        write_record(transaction, self.id, Some(&self.record))
    }

    /// Gives the tree a record of its own, with its own reference to the content. Without that, a
    /// change would be made in place in what a snapshot or a fork still reads.
    fn make_own(&mut self, transaction: &mut Transaction<'_>) -> Result<()> {
        let key = keys::object(self.id);
        if history::is_own(transaction, &key.raw)? {
            return Ok(());
        }
        let Some(shared) = transaction.get(&key)? else { return Ok(()) };
        if let Body::File(file) = &shared.body {
            content::share(transaction, file.content)?;
        }
        // What the original has preallocated stays the original's, and a fork is not charged for it again.
        if let (Tree::Fork { .. }, Body::File(file)) = (transaction.tree, &mut self.record.body)
            && !file.preallocated().is_empty()
        {
            file.state = FileState::Plain;
        }
        write_record(transaction, self.id, Some(&shared))
    }

    /// Brings the usage records up to date with where the object is and what it holds.
    fn charge(&mut self, transaction: &mut Transaction<'_>) -> Result<()> {
        let (account, usage, nothing) = (self.account, self.usage(), Usage::default());
        match self.charged.replace((account, usage)) {
            Some(charged) if charged == (account, usage) => Ok(()),
            Some((earlier, was)) if earlier == account => {
                usage_records::adjust(transaction, account, usage, was)
            }
            charged => {
                let UsageRecord { usage: below, height, .. } = if self.is_directory() {
                    usage_records::place(transaction, self.id, account)?
                } else {
                    UsageRecord::default()
                };
                let depth = usage_records::enter(transaction, account, usage + below, height)?;
                match charged {
                    Some((earlier, was)) => usage_records::adjust(transaction, earlier, nothing, was + below),
                    None if depth as usize > limits::PATH_DEPTH => Err(Error::NameTooLong),
                    None => Ok(()),
                }
            }
        }
    }

    /// Notes that up to so many bytes of its content are no longer the original's.
    pub fn note_written(&mut self, bytes: u64) {
        if let Some(Private { cost: Cost::Written(written), .. }) = &mut self.private {
            *written = written.saturating_add(bytes);
        }
        if self.tree != Tree::Live {
            self.forked_bytes = self.forked_bytes.saturating_add(bytes);
        }
    }

    /// Whether a link leads to the object, which keeps it alive without a name.
    pub fn is_kept(&self, index: &Index<'_>) -> Result<bool> {
        Ok(self.tree == Tree::Live && index.get(&keys::incoming_links(self.id))?.is_some())
    }

    pub fn is_alive(&self, index: &Index<'_>) -> Result<bool> {
        Ok(self.names > 0 || self.is_kept(index)?)
    }

    pub fn has_entries(&self) -> bool {
        matches!(&self.body, Body::Directory(directory) if directory.entries > 0)
    }

    /// Keeps an object without a name until nobody has it open.
    pub fn save_as_orphan(&mut self, transaction: &mut Transaction<'_>) -> Result<()> {
        transaction.put(keys::orphan(self.located()), &self.tree)?;
        self.save(transaction)
    }

    pub fn destroy(mut self, transaction: &mut Transaction<'_>) -> Result<()> {
        self.make_own(transaction)?;
        if let Body::File(file) = &self.body {
            content::discard(transaction, file.content)?;
        }
        if self.xattrs > 0 {
            for (key, _) in transaction.scan(&keys::xattr(self.id, &[]), Until::EndOfId, usize::MAX)? {
                transaction.remove(keys::xattr(self.id, &key.tail))?;
            }
        }
        write_record(transaction, self.id, None)?;
        if self.is_directory() {
            usage_records::update(transaction, self.id, |record| record.retired = true)?;
        }
        let (account, was) = self.charged.unwrap_or_default();
        usage_records::adjust(transaction, account, Usage::default(), was)
    }

    pub fn destroy_orphan(self, transaction: &mut Transaction<'_>) -> Result<()> {
        transaction.remove(keys::orphan(self.located()))?;
        self.destroy(transaction)
    }

    /// Gives the file another content, and takes a reference to that. The caller saves it.
    pub fn replace_content(&mut self, transaction: &mut Transaction<'_>, new: Content) -> Result<()> {
        content::share(transaction, new).and_then(|new| self.adopt_content(transaction, new))
    }

    /// Likewise, with a reference that the caller gives up.
    pub fn adopt_content(&mut self, transaction: &mut Transaction<'_>, new: Content) -> Result<()> {
        let old = std::mem::replace(self.file_mut(transaction)?, new.into());
        self.note_written(self.content_bytes());
        content::discard(transaction, old.content)
    }

    pub fn is_link(&self) -> bool {
        matches!(self.body, Body::Link { .. })
    }

    pub fn link_target(&self) -> Option<&[u8]> {
        match &self.body {
            Body::Symlink(target) => Some(target),
            Body::Link { .. } => Some(ENDED_LINK),
            _ => None,
        }
    }

    /// Fails if damage has taken it out of service. It can still be renamed and removed.
    pub fn require_intact(&self) -> Result<()> {
        match self.loss {
            Some(Loss::Record) => Err(Error::Damaged("its record is lost".into())),
            Some(Loss::Blocks) => Err(Error::Damaged("some of its data is lost".into())),
            Some(Loss::Xattrs) | None => Ok(()),
        }
    }

    pub fn require_outside_instance(&self) -> Result<()> {
        self.private.map_or(Ok(()), |_| Err(Error::invalid("that cannot be done in an instance")))
    }

    pub fn require_all_xattrs(&self) -> Result<()> {
        self.loss.map_or(Ok(()), |_| Err(Error::Damaged("some of its extended attributes are lost".into())))
    }

    pub fn file(&self) -> Result<&File> {
        self.require_intact()?;
        if let Body::File(file) = &self.body { Ok(file) } else { Err(not_a_file(self.is_directory())) }
    }

    /// The only way to content that may be changed.
    pub fn file_mut(&mut self, transaction: &mut Transaction<'_>) -> Result<&mut File> {
        self.make_own(transaction)?;
        match &mut self.record.body {
            Body::File(file) => Ok(file),
            other => Err(not_a_file(matches!(other, Body::Directory(_)))),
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
            non_exhaustive: (),
        }
    }
}

fn not_a_file(is_directory: bool) -> Error {
    if is_directory { Error::IsDirectory } else { Error::invalid("not a regular file") }
}

/// Each record of a fork's own counts in its maker's quota.
fn write_record(transaction: &mut Transaction<'_>, id: ObjectId, record: Option<&Object>) -> Result<()> {
    let key = keys::object(id);
    if let Tree::Fork { grant, .. } = transaction.tree {
        let old = if history::is_own(transaction, &key.raw)? { transaction.get(&key)? } else { None };
        let [added, taken] =
            [record, old.as_ref()].map(|record| record.map(Object::usage_in_fork).unwrap_or_default());
        forks::charge(transaction, grant, added, taken)?;
    }
    match record {
        Some(record) => transaction.put(key, record),
        None => transaction.remove(key),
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
