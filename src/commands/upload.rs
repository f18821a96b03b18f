//! `put`.

use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use futures_util::stream::{FuturesUnordered, StreamExt};
use helixfs_protocol::limits::TRANSFER;
use helixfs_protocol::op::{self, Durability::Soon, Expect, NewObject};
use helixfs_protocol::{Error, Escaped, Handle, Kind, Name, OpenId, SetTime, Settings};
use indicatif::ProgressBar;

use super::names::{ensure_folder, umask};
use super::{Client, output};
use crate::place::Place;

const WRITES_IN_FLIGHT: usize = 8;

pub async fn put(arguments: &[OsString]) -> Result<()> {
    let (pairs, []) = arguments.as_chunks() else { bail!("each LOCAL needs a PLACE after it") };
    let pairs = pairs.iter().map(|[local, place]| {
        Ok((Path::new(local), Place::parse(place).with_context(|| shown(Path::new(place)))?))
    });
    for (local, place) in pairs.collect::<Result<Vec<_>>>()? {
        let client = Client::of(&place).await?;
        let upload = Upload { client: &client, progress: output::transfer_progress() };
        upload
            .top(local, &place)
            .await
            .with_context(|| format!("cannot copy {} to {place}", shown(local)))?;
        client.sync().await?;
    }
    Ok(())
}

fn shown(path: &Path) -> String {
    Escaped(path.as_os_str().as_bytes()).to_string()
}

fn settings_of(found: &Metadata) -> Settings {
    let modified = found.modified().ok().map(|time| SetTime::To(time.into()));
    Settings { mode: Some(found.mode() & 0o777), modified, ..Settings::default() }
}

struct Upload<'a> {
    client: &'a Client,
    progress: ProgressBar,
}

impl Upload<'_> {
    /// As cp(1) does, puts `local` inside a folder that exists, and `local/.` into it.
    async fn top(&self, local: &Path, place: &Place) -> Result<()> {
        let found = if local == Path::new("-") { None } else { Some(local.metadata()?) };
        let is_folder = found.as_ref().is_some_and(Metadata::is_dir);
        let own_name =
            local.file_name().filter(|_| found.is_some() && !local.as_os_str().as_bytes().ends_with(b"/."));
        let (folder, name) = match (self.client.find(place).await?, own_name) {
            (Some(node), Some(name)) if node.attributes.kind == Kind::Directory => {
                (node.handle, Name::new(name.as_bytes())?)
            }
            (Some(node), None) if node.attributes.kind == Kind::Directory => {
                ensure!(is_folder, "that is a folder; name a file in it");
                return self.contents(local, node.handle).await;
            }
            (None, _) if place.names_folder && !is_folder => {
                bail!("no such folder; make it with `helixfs mkdir`")
            }
            _ => self.client.entry(place).await?,
        };
        let streamed = Settings { mode: Some(0o666 & !umask()), ..Settings::default() };
        match found {
            None => self.file(io::stdin().lock(), streamed, folder, name).await,
            Some(found) if found.is_dir() || found.is_file() => self.entry(local, &found, folder, name).await,
            Some(_) => self.file(File::open(local)?, streamed, folder, name).await,
        }
    }

    async fn entry(&self, local: &Path, found: &Metadata, folder: Handle, name: Name) -> Result<()> {
        let settings = settings_of(found);
        if found.is_file() {
            self.file(File::open(local)?, settings, folder, name).await
        } else if found.is_symlink() {
            self.link(fs::read_link(local)?.into_os_string().into_vec(), settings, folder, name).await
        } else if found.is_dir() {
            let writable = Settings { mode: settings.mode.map(|mode| mode | 0o700), ..Settings::default() };
            let made = ensure_folder(self.client, folder, &name, writable).await?.handle;
            Box::pin(self.contents(local, made)).await?;
            self.set(made, settings, None).await
        } else {
            self.progress.suspend(|| eprintln!("helixfs: left out {}, a special file", shown(local)));
            Ok(())
        }
    }

    async fn contents(&self, local: &Path, folder: Handle) -> Result<()> {
        for entry in fs::read_dir(local)? {
            let entry = entry?;
            let (path, name) = (entry.path(), Name::new(entry.file_name().as_bytes())?);
            let copied = async { self.entry(&path, &entry.metadata()?, folder, name.clone()).await };
            copied.await.with_context(|| name.to_string())?;
        }
        Ok(())
    }

    async fn link(&self, target: Vec<u8>, settings: Settings, directory: Handle, name: Name) -> Result<()> {
        if let Some(old) =
            self.client.child(directory, &name).await?.filter(|old| old.attributes.kind == Kind::Symlink)
        {
            if self.client.link_target(&old).await? == target {
                return Ok(());
            }
            let expect = Expect::Object(old.handle.object);
            self.client.ask(op::Remove { directory, name: name.clone(), expect, durability: Soon }).await?;
        }
        self.client.create(directory, &name, NewObject::Symlink { target }, settings, Soon).await?;
        Ok(())
    }

    /// Fills a file that has no name yet, so that nobody sees half of it, and so that what it
    /// replaces stays whole if this is cut short.
    async fn file(&self, source: impl Read, settings: Settings, directory: Handle, name: Name) -> Result<()> {
        let old = self.client.child(directory, &name).await?;
        match old.map(|old| old.attributes.kind) {
            None | Some(Kind::File) => {}
            Some(Kind::Directory) => bail!(Error::IsDirectory),
            Some(_) => bail!("something that is not a file is in the way; remove it first"),
        }
        let open = self.client.next_open();
        let new = self.client.ask(op::CreateUnnamed { directory, settings, open }).await?.handle;
        let size = self.fill(source, new, open).await?;
        self.set(new, Settings { size: Some(size), ..settings }, Some(open)).await?;
        match old {
            None => drop(self.client.ask(op::Link { object: new, directory, name, durability: Soon }).await?),
            Some(old) => {
                self.client.ask(op::CopyContent { from: new, to: old.handle, durability: Soon }).await?;
                self.set(old.handle, Settings { modified: settings.modified, ..Settings::default() }, None)
                    .await?;
            }
        }
        Ok(self.client.ask(op::Close { open }).await?)
    }

    /// Returns the size. Transfers that are all zeros are left as holes.
    async fn fill(&self, mut source: impl Read, file: Handle, open: OpenId) -> Result<u64> {
        let (mut writes, mut offset) = (FuturesUnordered::new(), 0);
        loop {
            let mut data = Vec::with_capacity(TRANSFER);
            let length = source.by_ref().take(TRANSFER as u64).read_to_end(&mut data)?;
            if data.iter().any(|&byte| byte != 0) {
                let open = Some(open);
                writes.push(self.client.ask(op::Write {
                    file,
                    offset,
                    data: data.into(),
                    open,
                    durability: Soon,
                }));
            }
            offset += length as u64;
            self.progress.inc(length as u64);
            let allowed = if length < TRANSFER { 0 } else { WRITES_IN_FLIGHT };
            while writes.len() > allowed {
                writes.next().await.transpose()?;
            }
            if length < TRANSFER {
                return Ok(offset);
            }
        }
    }

    async fn set(&self, object: Handle, settings: Settings, open: Option<OpenId>) -> Result<()> {
        self.client
            .ask(op::SetAttributes { object, settings, unchanged_since: None, open, durability: Soon })
            .await?;
        Ok(())
    }
}
