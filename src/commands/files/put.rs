//! `put`.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs::File;
use std::future::pending;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use helixfs_protocol::client::FileSet;
use helixfs_protocol::transfer::{Failure, Options, Remote, Source, Target, transfer};
use helixfs_wire::{Error, Escaped, Kind, Name, Node, Sanitized};

use crate::commands::Client;
use crate::place::Place;
use crate::progress;

pub async fn put(arguments: &[OsString], keeps_owners: bool) -> Result<()> {
    let arguments = Vec::from_iter(arguments.iter().map(Path::new));
    let from_input = arguments.iter().filter(|local| **local == Path::new("-"));
    ensure!(from_input.count() < 2, "standard input can be read only once");
    let parse =
        |place: &Path| Place::parse(place.as_os_str()).with_context(|| Escaped::path(place).to_string());
    match &arguments[..] {
        [_, second, _, ..] if parse(second).is_ok() && !second.exists() => {
            let (pairs, []) = arguments.as_chunks() else { bail!("each LOCAL needs a PLACE after it") };
            let pairs = pairs.iter().map(|[local, place]| Ok((*local, parse(place)?)));
            put_in_one_commit(&pairs.collect::<Result<Vec<_>>>()?, keeps_owners).await
        }
        [locals @ .., place] => put_all(locals, &parse(place)?, keeps_owners).await,
        [] => Ok(()),
    }
}

pub async fn put_all(locals: &[&Path], place: &Place, keeps_owners: bool) -> Result<()> {
    let (client, found) = Client::at(place).await?;
    require_folder_for(locals.len(), place, found.as_ref())?;
    require_distinct(locals.iter().map(|local| name_of(local)))?;
    let (report, mut outcome) = (&progress::transfer(), Ok(()));
    for local in locals {
        let copy = async {
            let (source, remote, options) = prepare(&client, local, (place, found), keeps_owners)?;
            let options = Options { goes_on: true, ..options };
            let copied = transfer(source, Target::Remote(remote), &options, report, pending()).await;
            name_missing_folder(&client, place, copied).await
        };
        keep_last(
            &mut outcome,
            copy.await.with_context(|| format!("cannot copy {} to {place}", Escaped::path(local))),
        );
    }
    outcome
}

/// It looks only after a failure, which saves a round trip.
pub async fn name_missing_folder(client: &Client, place: &Place, copied: Result<(), Failure>) -> Result<()> {
    if copied.as_ref().is_err_and(|failure| failure.is(|error| *error == Error::NotFound))
        && let Some((above, _)) = place.split()
        && let Ok(None) = client.find(&above).await
    {
        return copied.context(above.to_string());
    }
    Ok(copied?)
}

/// As with cp(1), one source's failure does not stop the others. All but the last are printed here.
fn keep_last(outcome: &mut Result<()>, next: Result<()>) {
    if next.is_err()
        && let Err(earlier) = std::mem::replace(outcome, next)
    {
        remark!("helixfs: {}", Sanitized(&format!("{earlier:#}")));
    }
}

pub fn require_distinct(names: impl Iterator<Item = Result<Option<Name>>>) -> Result<()> {
    let mut seen = BTreeSet::new();
    for name in names.filter_map(Result::transpose) {
        if let Some(name) = seen.replace(name?) {
            bail!("two sources are named {name}, and one would replace the other");
        }
    }
    Ok(())
}

pub fn require_folder_for(sources: usize, place: &Place, found: Option<&Node>) -> Result<()> {
    let is_folder = found.is_some_and(|node| node.attributes.kind == Kind::Directory);
    ensure!(
        sources == 1 || is_folder,
        "{place}: several things can be copied only into a folder that exists"
    );
    Ok(())
}

async fn put_in_one_commit(pairs: &[(&Path, Place)], keeps_owners: bool) -> Result<()> {
    let (mut set, mut entries, report) = (FileSet::new(), BTreeMap::new(), &progress::transfer());
    for (local, place) in pairs {
        let (client, found) = Client::at(place).await?;
        let client = client.map(|client| set.client(&client));
        entries.insert(client.token().volume, &place.entry);
        let stage = async {
            let (source, remote, options) = prepare(&client, local, (place, found), keeps_owners)?;
            anyhow::Ok(transfer(source, Target::Staged(remote, &mut set), &options, report, pending()).await?)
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

fn prepare(
    client: &Client,
    local: &Path,
    (place, found): (&Place, Option<Node>),
    keeps_owners: bool,
) -> Result<(Source, Remote, Options)> {
    let (source, name) = (source_of(local)?, name_of(local)?);
    let options = Options {
        keeps_owners,
        is_of_contents: name.is_none(),
        is_new: found.is_none(),
        ..Options::default()
    };
    let is_folder = matches!(source, Source::Local(_)) && local.is_dir();
    Ok((source, client.remote(&place.destination(found.as_ref(), name, is_folder)?), options))
}

/// Unlike those within a folder, a pipe or a device is read.
fn source_of(local: &Path) -> Result<Source> {
    if local == Path::new("-") {
        return Ok(Source::Stream(Box::new(std::io::stdin())));
    }
    let found = local.metadata()?;
    // A file in /proc has content, though it has no size.
    let has_no_size = found.is_file() && found.len() == 0 && File::open(local)?.read(&mut [0])? > 0;
    let is_stream = has_no_size || !(found.is_dir() || found.is_file());
    Ok(if is_stream { Source::Stream(Box::new(File::open(local)?)) } else { Source::Local(local.to_owned()) })
}

/// `-` and `folder/.` have none.
pub fn name_of(local: &Path) -> Result<Option<Name>> {
    let has_none = local == Path::new("-")
        || [&b"/."[..], b"/./"].iter().any(|end| local.as_os_str().as_bytes().ends_with(end));
    Ok(local.file_name().filter(|_| !has_none).map(|name| Name::new(name.as_bytes())).transpose()?)
}
