//! `open`: holds an instance while a command runs on a local copy of its content.

mod child;
mod file;
mod folder;

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{ExitCode, ExitStatus};
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use child::exit_code;
pub use child::run_bound;
use file::FileCopy;
use folder::FolderCopy;
use helixfs_protocol::client::Instance;
use helixfs_protocol::transfer::local::local_name;
use helixfs_server::address;
use helixfs_wire::{Escaped, Kind};

use super::signals::Stop;
use crate::cli::OpenOptions;
use crate::commands::Client;

enum LocalCopy {
    File(FileCopy),
    Folder(FolderCopy),
}

/// The exit status is the command's own.
pub async fn run(options: OpenOptions) -> Result<ExitCode> {
    let (place, mut stop) = (&options.place, Stop::new()?);
    let client = Client::of(place).await?.map(|client| client.with_note(&note_of(&options)));
    let scratch =
        tempfile::Builder::new().prefix("helixfs-").permissions(Permissions::from_mode(0o700)).tempdir();
    let scratch = scratch.context("cannot make a folder for the local copy; set TMPDIR")?;
    let (folder, name) = (scratch.path().join("copy"), place.split().map(|(_, name)| name));
    let local = folder.join(name.as_ref().map_or("content".as_ref(), local_name));
    std::fs::create_dir(folder)?;

    let hard_links = scratch.path().join("fetched");
    let (instance, copy) = tokio::select! {
        prepared = prepare(&client, &options, &local, &hard_links) => prepared?,
        signal = stop.next() => return Ok(exit_code(ExitStatus::from_raw(signal.as_raw()))),
    };
    let status = child::supervise(&options, copy.as_ref().map(|_| &*local), &instance, &mut stop).await;
    let has_failed = status.as_ref().is_ok_and(|status| !status.success());
    let Some(copy) = copy.filter(|_| options.mode.commits() && !has_failed) else {
        let status = status?;
        instance.close().await.with_context(|| format!("lost the lock on {place}"))?;
        return Ok(exit_code(status));
    };
    let outcome = match status {
        Ok(_) => tokio::select! {
            committed = commit(&client, instance, copy, &local) => committed,
            _ = stop.next() => Err(anyhow!("interrupted; the commit may still have been made")),
        }
        .with_context(|| format!("cannot commit {place}")),
        Err(lost) => Err(lost),
    };
    outcome.map(|()| ExitCode::SUCCESS).map_err(|error| {
        if !local.exists() {
            return error;
        }
        let _ = scratch.keep();
        anyhow!("{error:#}; the local copy is kept in {}", Escaped::path(&local))
    })
}

/// The description of this holder that others see when the lock is in their way.
fn note_of(options: &OpenOptions) -> String {
    let program = options.command.first().and_then(|program| Path::new(program).file_name());
    let (program, machine) = (program.unwrap_or_default().to_string_lossy(), address::this_machine());
    format!("{program}, process {} on {machine}", std::process::id())
}

async fn prepare(
    client: &Client,
    options: &OpenOptions,
    local: &Path,
    hard_links: &Path,
) -> Result<(Instance, Option<LocalCopy>)> {
    let (place, mode, start) = (&options.place, options.mode, Instant::now());
    let time_left = || options.wait.unwrap_or_default().saturating_sub(start.elapsed());
    let waiting = || client.map(|client| client.with_patience(time_left()));
    let object = waiting().get(place).await?.handle;
    let instance = waiting().open_object(object, mode).await;
    let instance = instance.with_context(|| format!("cannot open {place} in mode {mode}"))?;
    let copy = match instance.version().attributes.kind {
        _ if options.lock_only => return Ok((instance, None)),
        Kind::Directory => {
            FolderCopy::fetch(waiting, &instance, local, hard_links).await.map(LocalCopy::Folder)
        }
        _ => FileCopy::fetch(client, &instance, local).await.map(LocalCopy::File),
    };
    Ok((instance, Some(copy.with_context(|| format!("cannot fetch {place}"))?)))
}

async fn commit(client: &Client, instance: Instance, copy: LocalCopy, local: &Path) -> Result<()> {
    let has_changed = match copy {
        LocalCopy::File(copy) => copy.store(&instance, local).await?,
        LocalCopy::Folder(copy) => copy.store(client, &instance, local).await?,
    };
    Ok(if has_changed { instance.commit().await.map(drop) } else { instance.close().await }?)
}
