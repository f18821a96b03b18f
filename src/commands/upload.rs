//! `put`.

use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use futures_util::{TryStreamExt, stream};
use helixfs_wire::op::Durability::Soon;
use helixfs_wire::op::{IfExists, NewObject};
use helixfs_wire::{Escaped, Handle, Kind, Name, Settings};
use indicatif::ProgressBar;

use super::draft::{self, Draft};
use super::local::{self, metadata, pieces_of, settings_of, streamed};
use super::names::{ensure_symlink, ensure_writable_folder};
use super::{Client, upload_set};
use crate::place::Place;
use crate::progress;

pub async fn put(arguments: &[OsString]) -> Result<()> {
    let (pairs, []) = arguments.as_chunks() else { bail!("each LOCAL needs a PLACE after it") };
    let pairs = pairs.iter().map(|[local, place]| {
        Ok((
            Path::new(local),
            Place::parse(place).with_context(|| Escaped::path(Path::new(place)).to_string())?,
        ))
    });
    let pairs = pairs.collect::<Result<Vec<_>>>()?;
    let [(local, place)] = &pairs[..] else { return upload_set::put(&pairs).await };
    let client = Client::of(place).await?;
    let upload = Upload { client: &client, progress: progress::transfer(), is_private: false };
    upload
        .top(local, place)
        .await
        .with_context(|| format!("cannot copy {} to {place}", Escaped::path(local)))?;
    Ok(client.sync().await?)
}

pub enum Target {
    /// What is in the local folder goes into this one.
    Contents(Handle),
    Entry(Place),
}

/// As cp(1) does, puts `local` inside a folder that exists, and `local/.` into it.
pub async fn target(
    client: &Client,
    local: &Path,
    found: Option<&Metadata>,
    place: &Place,
) -> Result<Target> {
    let is_folder = found.is_some_and(Metadata::is_dir);
    let own_name =
        local.file_name().filter(|_| found.is_some() && !local.as_os_str().as_bytes().ends_with(b"/."));
    match (client.find(place).await?, own_name) {
        (Some(node), Some(name)) if node.attributes.kind == Kind::Directory => {
            Ok(Target::Entry(place.join(&[Name::new(name.as_bytes())?])))
        }
        (Some(node), None) if node.attributes.kind == Kind::Directory => {
            ensure!(is_folder, "that is a folder; name a file in it");
            Ok(Target::Contents(node.handle))
        }
        (None, _) if place.names_folder && !is_folder => {
            bail!("no such folder; make it with `helixfs mkdir`")
        }
        _ => Ok(Target::Entry(place.join(&[]))),
    }
}

pub struct Upload<'a> {
    client: &'a Client,
    progress: ProgressBar,
    /// Nobody else sees the folders that it fills, so files need no drafts.
    is_private: bool,
}

impl<'a> Upload<'a> {
    pub fn into_instance(client: &'a Client) -> Self {
        Self { client, progress: progress::transfer(), is_private: true }
    }

    async fn top(&self, local: &Path, place: &Place) -> Result<()> {
        let found = metadata(local)?;
        let (folder, name) = match target(self.client, local, found.as_ref(), place).await? {
            Target::Contents(folder) => return self.contents(local, folder).await,
            Target::Entry(place) => self.client.entry(&place).await?,
        };
        match found {
            None => self.file(io::stdin().lock(), streamed(), folder, name).await,
            Some(found) if found.is_dir() || found.is_file() => self.entry(local, &found, folder, name).await,
            Some(_) => self.file(File::open(local)?, streamed(), folder, name).await,
        }
    }

    pub async fn entry(&self, local: &Path, found: &Metadata, folder: Handle, name: Name) -> Result<()> {
        let settings = settings_of(found);
        if found.is_file() {
            self.file(File::open(local)?, settings, folder, name).await
        } else if found.is_symlink() {
            ensure_symlink(self.client, folder, name, local::link_target(local)?, settings).await
        } else if found.is_dir() {
            let made = ensure_writable_folder(self.client, folder, &name, settings).await?;
            Box::pin(self.contents(local, made)).await?;
            draft::set(self.client, made, settings).await
        } else {
            local::leave_out(local);
            Ok(())
        }
    }

    async fn contents(&self, local: &Path, folder: Handle) -> Result<()> {
        for entry in local::entries(local)? {
            let (name, path, found) = entry?;
            self.entry(&path, &found, folder, name.clone()).await.with_context(|| name.to_string())?;
        }
        Ok(())
    }

    async fn file(&self, source: impl Read, settings: Settings, directory: Handle, name: Name) -> Result<()> {
        let client = self.client;
        let pieces = stream::iter(pieces_of(source)).inspect_ok(|data| self.progress.inc(data.len() as u64));
        if self.is_private {
            let file = client
                .create(directory, &name, NewObject::File(IfExists::Fail), settings, Soon)
                .await?
                .handle;
            let size = Some(draft::fill(client, file, pieces).await?);
            return draft::set(client, file, Settings { size, ..settings }).await;
        }
        let draft = Draft::begin(client, directory, name, settings).await?;
        let size = Some(draft::fill(client, draft.file, pieces).await?);
        draft.publish(Settings { size, ..settings }).await
    }
}
