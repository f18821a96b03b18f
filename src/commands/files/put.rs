//! `put`.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs::Metadata;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use helixfs_protocol::client::FileSet;
use helixfs_protocol::transfer::local::metadata;
use helixfs_protocol::transfer::upload::{Direct, Staged, Upload};
use helixfs_wire::{Error, Escaped, Handle, Kind, Name};

use crate::commands::Client;
use crate::place::Place;
use crate::progress;

pub async fn put(arguments: &[OsString]) -> Result<()> {
    let (pairs, []) = arguments.as_chunks() else { bail!("each LOCAL needs a PLACE after it") };
    let parse = |place| Place::parse(place).with_context(|| Escaped::path(Path::new(place)).to_string());
    let pairs = pairs.iter().map(|[local, place]| Ok((Path::new(local), parse(place)?)));
    let pairs = pairs.collect::<Result<Vec<_>>>()?;
    let [(local, place)] = &pairs[..] else { return put_in_one_commit(&pairs).await };
    let client = Client::of(place).await?;
    let copy = async {
        let (to, found) = (Direct { client: &client, is_private: false }, metadata(local)?);
        let mut upload = Upload { to, report: &progress::transfer() };
        anyhow::Ok(match target(&client, local, found.as_ref(), place).await? {
            Target::Contents(folder) => upload.contents(local, &folder).await,
            Target::Entry(place) => upload.top(local, found.as_ref(), client.entry(&place).await?).await,
        }?)
    };
    copy.await.with_context(|| format!("cannot copy {} to {place}", Escaped::path(local)))?;
    Ok(client.sync().await?)
}

async fn put_in_one_commit(pairs: &[(&Path, Place)]) -> Result<()> {
    let from_input = pairs.iter().filter(|(local, _)| *local == Path::new("-"));
    ensure!(from_input.count() < 2, "standard input can be read only once");
    let (mut set, mut made, mut entries) = (FileSet::new(), BTreeSet::new(), BTreeMap::new());
    let report = &progress::transfer();
    for (local, place) in pairs {
        let client = Client::of(place).await?.map(|client| set.client(&client));
        entries.insert(client.token().volume, &place.entry);
        let fixed_user = client.standing().await.with_context(|| place.to_string())?.user;
        let to = Staged { client: &client, set: &mut set, made: &mut made, fixed_user };
        let stage = async {
            let (mut upload, found) = (Upload { to, report }, metadata(local)?);
            anyhow::Ok(match target(&client, local, found.as_ref(), place).await? {
                Target::Contents(_) => upload.contents(local, &(place.remote(), false)).await,
                Target::Entry(place) => upload.top(local, found.as_ref(), place.remote()).await,
            }?)
        };
        let failed = || format!("cannot copy {} to {place}, so nothing was copied", Escaped::path(local));
        stage.await.with_context(failed)?;
    }
    match set.commit().await {
        Err(Error::StepFailed { volume, path, cause }) if entries.contains_key(&volume) => {
            bail!("nothing was copied: {}:{path}: {cause}", entries[&volume])
        }
        Err(undecided @ Error::Undecided(_)) => Err(undecided.into()),
        committed => committed.context("nothing was copied"),
    }
}

enum Target {
    /// What is in the local folder goes into this one.
    Contents(Handle),
    Entry(Place),
}

/// As cp(1) does, puts `local` inside a folder that exists, and `local/.` into it.
async fn target(client: &Client, local: &Path, found: Option<&Metadata>, place: &Place) -> Result<Target> {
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
