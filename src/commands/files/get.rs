//! `get`.

use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use helixfs_protocol::transfer::local::{folder_of, local_name};
use helixfs_protocol::transfer::{Options, Source, Target, transfer};
use helixfs_wire::{Escaped, Kind};

use super::cat;
use super::signals::interrupted;
use crate::commands::Client;
use crate::place::Place;
use crate::progress;

pub async fn get(place: &Place, local: &Path, keeps_owners: bool) -> Result<()> {
    if local == Path::new("-") {
        return cat::cat(std::slice::from_ref(place), 0, None).await;
    }
    let failed = || format!("cannot copy {place} to {}", Escaped::path(local));
    if let Some(stream) = open_stream(local).with_context(failed)? {
        return cat::write(place, 0..u64::MAX, stream).await.with_context(failed);
    }
    let (target, options) =
        (inside(place, local), Options { keeps_owners, goes_on: true, ..Options::default() });
    let (_, tree, top) = Client::walk(place, options.source_walk(is_empty(&target))).await?;
    check_target(top.attributes.kind, local).with_context(failed)?;
    // A folder that the user has named may be shared with others, as /tmp is.
    let options = Options { is_of_contents: place.split().is_none() || target.exists(), ..options };
    let (source, target) = (Source::Remote(tree.into()), Target::Local(target));
    transfer(source, target, &options, &progress::transfer(), interrupted()).await.with_context(failed)
}

/// Whether it is sure to have none of what is copied to it.
pub fn is_empty(target: &Path) -> bool {
    target.read_dir().map_or_else(|_| !target.exists(), |mut entries| entries.next().is_none())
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

fn is_folder(local: &Path) -> bool {
    local.symlink_metadata().is_ok_and(|found| found.is_dir())
}

/// Where a place goes when it is copied to `local`.
pub fn inside(place: &Place, local: &Path) -> PathBuf {
    let name = place.split().filter(|_| is_folder(local)).map(|(_, name)| name);
    name.map_or(local.to_owned(), |name| local.join(local_name(&name)))
}

/// A link at `local` may have come from an earlier `get`, and so from whoever can write to the
/// share. It is gone through only where a slash after it says so.
pub fn check_target(kind: Kind, local: &Path) -> Result<()> {
    ensure!(
        kind == Kind::Symlink || !local.is_symlink(),
        "that is a link; name its target, or end it with `/` to copy into the folder that it leads to"
    );
    let wants_folder = kind != Kind::Directory && local.as_os_str().as_bytes().ends_with(b"/");
    ensure!(is_folder(local) || (!wants_folder && folder_of(local).is_dir()), "no such folder");
    Ok(())
}
