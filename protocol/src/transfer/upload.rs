//! Copies local files and folders into a volume. One walk serves every [`Destination`].

use std::collections::BTreeSet;
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use helixfs_wire::op::Durability::Soon;
use helixfs_wire::op::{Edit, IfExists, NewObject};
use helixfs_wire::{Attributes, Error, Escaped, Handle, Kind, Name, Owner, Settings};

use super::draft::{self, Draft};
use super::entries::{ensure_folder, ensure_symlink, set_attributes, writable};
use super::local;
use super::report::{Context, Event, RemotePath, Report, Result, fail};
use crate::client::{Client, FileSet};

pub trait Content: Stream<Item = Result<Bytes>> {}
impl<S: Stream<Item = Result<Bytes>>> Content for S {}

/// How the files that a walk finds are put into the volume.
#[expect(async_fn_in_trait, reason = "an upload stays on its thread, as it may hold standard input")]
pub trait Destination {
    /// Where one file or folder goes.
    type Entry;
    type Folder;

    fn entry_in(folder: &Self::Folder, name: Name) -> Self::Entry;
    async fn file(&mut self, at: Self::Entry, content: impl Content, settings: Settings) -> Result<()>;
    async fn symlink(&mut self, at: Self::Entry, target: Vec<u8>, settings: Settings) -> Result<()>;
    /// Makes a folder ready to be filled. `leave` gives it its settings afterwards.
    async fn enter(&mut self, at: Self::Entry, settings: Settings) -> Result<Self::Folder>;
    async fn leave(&mut self, folder: Self::Folder, settings: Settings) -> Result<()>;
}

pub struct Upload<'a, D> {
    pub to: D,
    pub report: Report<'a>,
}

impl<D: Destination> Upload<'_, D> {
    /// Copies what the user named. Unlike those within a folder, a pipe or a device is read. Without `found`, it
    /// reads standard input.
    pub async fn top(&mut self, path: &Path, found: Option<&Metadata>, at: D::Entry) -> Result<()> {
        match found {
            None => self.file(io::stdin().lock(), local::streamed(), at).await,
            Some(found) if found.is_dir() || found.is_file() => self.entry(path, found, at).await,
            Some(_) => self.file(File::open(path)?, local::streamed(), at).await,
        }
    }

    pub async fn entry(&mut self, path: &Path, found: &Metadata, at: D::Entry) -> Result<()> {
        let settings = local::settings_of(found);
        if found.is_file() {
            self.file(File::open(path)?, settings, at).await
        } else if found.is_symlink() {
            self.to.symlink(at, path.read_link()?.into_os_string().into_vec(), settings).await
        } else if found.is_dir() {
            let folder = self.to.enter(at, settings).await?;
            Box::pin(self.contents(path, &folder)).await?;
            self.to.leave(folder, settings).await
        } else {
            (self.report)(Event::Warning(format!("left out {}, a special file", Escaped::path(path))));
            Ok(())
        }
    }

    pub async fn contents(&mut self, path: &Path, folder: &D::Folder) -> Result<()> {
        for entry in local::entries(path)? {
            let (name, path, found) = entry?;
            self.entry(&path, &found, D::entry_in(folder, name.clone())).await.at(|| name)?;
        }
        Ok(())
    }

    async fn file(&mut self, source: impl Read, settings: Settings, at: D::Entry) -> Result<()> {
        let count = |data: &Bytes| (self.report)(Event::Copied(data.len() as u64));
        self.to.file(at, stream::iter(local::pieces_of(source)).inspect_ok(count), settings).await
    }
}

async fn fill(client: &Client, file: Handle, content: impl Content, settings: Settings) -> Result<()> {
    let size = Some(draft::fill(client, file, content).await?);
    set_attributes(client, file, Settings { size, ..settings }).await
}

/// Each file appears as soon as it is whole.
pub struct Direct<'a> {
    pub client: &'a Client,
    /// Nobody else sees the folders, as in an instance's private version, so files need no drafts.
    pub is_private: bool,
}

impl Destination for Direct<'_> {
    type Entry = (Handle, Name);
    type Folder = Handle;

    fn entry_in(folder: &Handle, name: Name) -> Self::Entry {
        (*folder, name)
    }

    async fn file(&mut self, at: Self::Entry, content: impl Content, settings: Settings) -> Result<()> {
        let (client, (folder, name)) = (self.client, at);
        if self.is_private {
            let file = client.create(folder, &name, NewObject::File(IfExists::Fail), settings, Soon).await?;
            return fill(client, file.handle, content, settings).await;
        }
        let draft = Draft::begin(client, folder, name, settings).await?;
        let size = Some(draft::fill(client, draft.file, content).await?);
        draft.publish(Settings { size, ..settings }).await
    }

    async fn symlink(&mut self, at: Self::Entry, target: Vec<u8>, settings: Settings) -> Result<()> {
        ensure_symlink(self.client, at, target, settings).await
    }

    async fn enter(&mut self, (parent, name): Self::Entry, settings: Settings) -> Result<Handle> {
        ensure_folder(self.client, parent, &name, writable(settings)).await
    }

    async fn leave(&mut self, folder: Handle, settings: Settings) -> Result<()> {
        set_attributes(self.client, folder, settings).await
    }
}

/// Nothing appears until the caller commits the set.
pub struct Staged<'a> {
    pub client: &'a Client,
    pub set: &'a mut FileSet<'static>,
    /// The folders that the set will make, which two uploads may both need.
    pub made: &'a mut BTreeSet<RemotePath>,
    /// The user that the client's share fixes, who cannot set the mode of another user's folder.
    pub fixed_user: Option<Owner>,
}

impl Staged<'_> {
    async fn existing(&self, at: &RemotePath) -> Result<Option<Attributes>> {
        match self.client.resolve(&at.names).await {
            Err(Error::NotFound) => Ok(None),
            Err(Error::Busy(claim)) => fail(format!("{}: a folder above it is {claim}", at.shown)),
            found => found.map(|node| Some(node.attributes)).at(|| &at.shown),
        }
    }
}

impl Destination for Staged<'_> {
    type Entry = RemotePath;
    /// With whether its settings may be changed.
    type Folder = (RemotePath, bool);

    fn entry_in((folder, _): &Self::Folder, name: Name) -> RemotePath {
        folder.join(&[name])
    }

    async fn file(&mut self, at: RemotePath, content: impl Content, settings: Settings) -> Result<()> {
        fill(self.client, self.set.draft(self.client, &at.names, settings).await?, content, settings).await
    }

    async fn symlink(&mut self, at: RemotePath, target: Vec<u8>, settings: Settings) -> Result<()> {
        if self.existing(&at).await?.is_some_and(|old| old.kind == Kind::Symlink) {
            self.set.remove(self.client, &at.names)?;
        }
        let what = NewObject::Symlink { target };
        Ok(self.set.edit(self.client, &at.names, Edit::Create { what, settings })?)
    }

    async fn enter(&mut self, at: RemotePath, settings: Settings) -> Result<Self::Folder> {
        let old = self.existing(&at).await?;
        if old.is_none() && self.made.insert(at.clone()) {
            let create = Edit::Create { what: NewObject::Directory, settings: writable(settings) };
            self.set.edit(self.client, &at.names, create)?;
        } else if old.is_some_and(|old| old.kind != Kind::Directory) {
            return Err(Error::NotDirectory.into());
        }
        Ok((at, old.zip(self.fixed_user).is_none_or(|(old, user)| [0, old.uid].contains(&user.uid))))
    }

    async fn leave(&mut self, (at, may_set): Self::Folder, settings: Settings) -> Result<()> {
        if may_set { Ok(self.set.edit(self.client, &at.names, Edit::Set(settings))?) } else { Ok(()) }
    }
}
