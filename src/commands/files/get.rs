//! `cat` and `get`.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use helixfs_protocol::transfer::download::{Download, folder_of, local_name};
use helixfs_protocol::transfer::source::read;
use helixfs_wire::{Escaped, Kind};

use crate::commands::Client;
use crate::place::Place;
use crate::progress;

pub async fn cat(places: &[Place]) -> Result<()> {
    for place in places {
        let client = Client::of(place).await?;
        let file = client.get(place).await?;
        let mut out = io::stdout().lock();
        read(&client, &file, |data| out.write_all(data)).await.with_context(|| place.to_string())?;
        out.flush()?;
    }
    Ok(())
}

pub async fn get(place: &Place, local: &Path) -> Result<()> {
    if local == Path::new("-") {
        return cat(std::slice::from_ref(place)).await;
    }
    let client = Client::of(place).await?;
    let top = client.get(place).await?;
    let failed = || format!("cannot copy {place} to {}", Escaped::path(local));
    if let Some(mut stream) = open_stream(local).with_context(failed)? {
        return read(&client, &top, |data| stream.write_all(data)).await.with_context(failed);
    }
    let target = target_of(place, top.attributes.kind, local).with_context(failed)?;
    Ok(Download::new(&client, &progress::transfer()).tree(&place.remote(), &top, &target).await?)
}

/// Opens a device, a pipe or one of this process's descriptors, which is written to and never replaced.
fn open_stream(local: &Path) -> io::Result<Option<File>> {
    let is_descriptor =
        ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc/self/fd"].iter().any(|path| local.starts_with(path));
    let is_special = local
        .symlink_metadata()
        .is_ok_and(|found| !found.is_file() && !found.is_dir() && !found.is_symlink());
    (is_descriptor || is_special).then(|| File::options().append(true).open(local)).transpose()
}

/// A link at `local` may have come from an earlier `get`, and so from whoever can write to the
/// share. It is gone through only where a slash after it says so.
fn target_of(place: &Place, kind: Kind, local: &Path) -> Result<PathBuf> {
    let is_folder = local.symlink_metadata().is_ok_and(|found| found.is_dir());
    ensure!(
        kind == Kind::Symlink || !local.is_symlink(),
        "that is a link; name its target, or end it with `/` to copy into the folder that it leads to"
    );
    let wants_folder = kind != Kind::Directory && local.as_os_str().as_bytes().ends_with(b"/");
    ensure!(is_folder || (!wants_folder && folder_of(local).is_dir()), "no such folder");
    let inside = place.split().filter(|_| is_folder);
    Ok(inside.map_or(local.to_owned(), |(_, name)| local.join(local_name(&name))))
}
