//! `put` with several pairs, which is one commit.

use std::collections::BTreeMap;
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use futures_util::{TryStreamExt, stream};
use helixfs_protocol::client::FileSet;
use helixfs_wire::op::{self, Edit, NewObject};
use helixfs_wire::{Error, Escaped, Kind, Owner, Settings};
use indicatif::ProgressBar;

use super::local::{self, metadata, pieces_of, settings_of, streamed};
use super::upload::{self, Target};
use super::{Client, draft};
use crate::place::Place;
use crate::progress;

pub async fn put(pairs: &[(&Path, Place)]) -> Result<()> {
    let mut stager =
        Stager { set: FileSet::new(), progress: progress::transfer(), made: Vec::new(), fixed_user: None };
    ensure!(
        pairs.iter().filter(|(local, _)| *local == Path::new("-")).count() < 2,
        "standard input can be read only once"
    );
    let mut entries = BTreeMap::new();
    for (local, place) in pairs {
        let client = Client::of(place).await?.map(|client| stager.set.client(&client));
        entries.insert(client.token().volume, &place.entry);
        stager.fixed_user = client
            .ask(op::GetStanding { token: client.token() })
            .await
            .with_context(|| place.to_string())?
            .user;
        let staged = stager.top(&client, local, place).await;
        staged.with_context(|| {
            format!("cannot copy {} to {place}, so nothing was copied", Escaped::path(local))
        })?;
    }
    match stager.set.commit().await {
        Err(Error::StepFailed { volume, path, cause }) if entries.contains_key(&volume) => {
            bail!("nothing was copied: {}:{path}: {cause}", entries[&volume])
        }
        Err(undecided @ Error::Undecided(_)) => Err(undecided.into()),
        committed => committed.context("nothing was copied"),
    }
}

struct Stager {
    set: FileSet<'static>,
    progress: ProgressBar,
    /// The folders that the set will make, which two pairs may both need.
    made: Vec<Place>,
    /// That of the current pair's share, who cannot set another's folder's mode.
    fixed_user: Option<Owner>,
}

impl Stager {
    async fn top(&mut self, client: &Client, local: &Path, place: &Place) -> Result<()> {
        let found = metadata(local)?;
        match (upload::target(client, local, found.as_ref(), place).await?, found) {
            (Target::Contents(_), _) => self.contents(client, local, place).await,
            (Target::Entry(place), None) => self.file(client, io::stdin().lock(), streamed(), &place).await,
            (Target::Entry(place), Some(found)) if found.is_dir() || found.is_file() => {
                self.entry(client, local, &found, &place).await
            }
            (Target::Entry(place), Some(_)) => {
                self.file(client, File::open(local)?, streamed(), &place).await
            }
        }
    }

    async fn entry(&mut self, client: &Client, local: &Path, found: &Metadata, place: &Place) -> Result<()> {
        let (settings, path) = (settings_of(found), &place.path);
        if found.is_file() {
            return self.file(client, File::open(local)?, settings, place).await;
        }
        let old = client.find(place).await?.map(|old| old.attributes);
        if found.is_symlink() {
            if old.is_some_and(|old| old.kind == Kind::Symlink) {
                self.set.remove(client, path)?;
            }
            let what = NewObject::Symlink { target: local::link_target(local)? };
            self.set.edit(client, path, Edit::Create { what, settings })?;
        } else if found.is_dir() {
            let is_new = old.is_none()
                && !self.made.iter().any(|made| (&made.entry, &made.path) == (&place.entry, path));
            if is_new {
                let writable =
                    Settings { mode: settings.mode.map(|mode| mode | 0o700), ..Settings::default() };
                self.set.edit(
                    client,
                    path,
                    Edit::Create { what: NewObject::Directory, settings: writable },
                )?;
                self.made.push(place.clone());
            } else if old.is_some_and(|old| old.kind != Kind::Directory) {
                bail!(Error::NotDirectory);
            }
            Box::pin(self.contents(client, local, place)).await?;
            if old.zip(self.fixed_user).is_none_or(|(old, user)| [0, old.uid].contains(&user.uid)) {
                self.set.edit(client, path, Edit::Set(settings))?;
            }
        } else {
            local::leave_out(local);
        }
        Ok(())
    }

    async fn contents(&mut self, client: &Client, local: &Path, place: &Place) -> Result<()> {
        for entry in local::entries(local)? {
            let (name, path, found) = entry?;
            let inner = place.join(std::slice::from_ref(&name));
            self.entry(client, &path, &found, &inner).await.with_context(|| name.to_string())?;
        }
        Ok(())
    }

    async fn file(
        &mut self,
        client: &Client,
        source: impl Read,
        settings: Settings,
        place: &Place,
    ) -> Result<()> {
        let file = self.set.draft(client, &place.path, settings).await?;
        let pieces = stream::iter(pieces_of(source)).inspect_ok(|data| self.progress.inc(data.len() as u64));
        let size = Some(draft::fill(client, file, pieces).await?);
        draft::set(client, file, Settings { size, ..settings }).await
    }
}
