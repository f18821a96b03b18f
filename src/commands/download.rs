//! `cat` and `get`.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use helixfs_wire::{Escaped, Kind, Name, Node};
use indicatif::ProgressBar;

use super::names::umask;
use super::source::read;
use super::tree::{Reach, Step, Tree};
use super::{Client, output};
use crate::place::Place;
use crate::progress;

const OWNER_ALL: u32 = 0o700;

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
    let failed =
        |from: &Place, to: &Path| format!("cannot copy {from} to {}", Escaped(to.as_os_str().as_bytes()));
    if let Some(mut stream) = open_stream(local).with_context(|| failed(place, local))? {
        return read(&client, &top, |data| stream.write_all(data))
            .await
            .with_context(|| failed(place, local));
    }
    let target = target_of(place, top.attributes.kind, local).with_context(|| failed(place, local))?;
    let download = Download::new(&client);
    if top.attributes.kind != Kind::Directory {
        return download.leaf(&top, &target).await.with_context(|| failed(place, &target));
    }

    // The mode that each open folder is to be left with.
    let mut modes = vec![download.enter_folder(&target, &top).with_context(|| failed(place, &target))?];
    let mut tree = Tree::new(&client, place, top.handle, Reach::AcrossLinks);
    while let Some(step) = tree.next().await? {
        let (Step::Enter(item) | Step::Leave(item) | Step::Leaf(item)) = &step;
        let path = target.join(item.path.iter().map(local_name).collect::<PathBuf>());
        match step {
            Step::Enter(_) => download.enter_folder(&path, &item.node).map(|mode| modes.push(mode)),
            Step::Leave(_) => leave_folder(&path, &item.node, modes.pop().flatten()),
            Step::Leaf(_) => download.leaf(&item.node, &path).await,
        }
        .with_context(|| failed(&place.join(&item.path), &path))?;
    }
    // The folder that the user named may be shared with others, as /tmp is, and then is not touched.
    let Some(mode) = modes.pop().flatten() else { return Ok(()) };
    leave_folder(&target, &top, Some(mode)).with_context(|| failed(place, &target))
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
    Ok(place
        .split()
        .filter(|_| is_folder)
        .map_or(local.to_owned(), |(_, name)| local.join(local_name(&name))))
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn local_name(name: &Name) -> &OsStr {
    OsStr::from_bytes(name.as_bytes())
}

fn leave_folder(path: &Path, node: &Node, mode: Option<u32>) -> Result<()> {
    let folder = File::open(path)?;
    let mode = mode.unwrap_or(folder.metadata()?.permissions().mode());
    Ok(finish(&folder, node, mode)?)
}

fn finish(file: &File, node: &Node, mode: u32) -> io::Result<()> {
    node.attributes.modified.to_system_time().map_or(Ok(()), |time| file.set_modified(time))?;
    file.set_permissions(Permissions::from_mode(mode))
}

pub struct Download<'a> {
    client: &'a Client,
    progress: ProgressBar,
    umask: u32,
}

impl<'a> Download<'a> {
    pub fn new(client: &'a Client) -> Self {
        Self { client, progress: progress::transfer(), umask: umask() }
    }

    /// Leaves out the set-id bits, which would hand the user's privileges to whoever wrote the file.
    fn new_mode(&self, node: &Node) -> u32 {
        node.attributes.mode & 0o777 & !self.umask
    }

    /// Makes a folder ready to be filled, and returns the mode to give it afterwards. One that was
    /// there and writable keeps its own. A link is never gone through.
    fn enter_folder(&self, path: &Path, node: &Node) -> Result<Option<u32>> {
        let Ok(found) = path.symlink_metadata() else {
            DirBuilder::new().mode(OWNER_ALL).create(path)?;
            return Ok(Some(self.new_mode(node)));
        };
        ensure!(found.is_dir(), "something that is not a folder is in the way");
        let mode = found.permissions().mode();
        if mode & OWNER_ALL == OWNER_ALL {
            return Ok(None);
        }
        fs::set_permissions(path, Permissions::from_mode(mode | OWNER_ALL))?;
        Ok(Some(mode))
    }

    /// What was at `path` stays until its replacement is whole.
    pub async fn leaf(&self, node: &Node, path: &Path) -> Result<()> {
        let (folder, old) = (folder_of(path), path.symlink_metadata().ok());
        ensure!(
            node.attributes.kind == Kind::Directory || !old.as_ref().is_some_and(fs::Metadata::is_dir),
            "a folder is in the way"
        );
        let mut partial = tempfile::Builder::new();
        partial.prefix(".helixfs-");
        match node.attributes.kind {
            Kind::File => {
                let mut file = partial.tempfile_in(folder)?;
                self.fill(node, file.as_file_mut()).await?;
                let old_mode = old.filter(fs::Metadata::is_file).map(|old| old.permissions().mode() & 0o777);
                finish(file.as_file(), node, old_mode.unwrap_or(self.new_mode(node)))?;
                if old_mode.is_some() {
                    file.as_file().sync_all()?;
                }
                file.persist(path).map_err(|failure| failure.error)?;
            }
            Kind::Symlink => {
                let target = self.client.link_target(node).await?;
                partial
                    .make_in(folder, |link| symlink(OsStr::from_bytes(&target), link))?
                    .persist(path)
                    .map_err(|failure| failure.error)?;
            }
            other => output::left_out(Escaped(path.as_os_str().as_bytes()), other),
        }
        Ok(())
    }

    async fn fill(&self, node: &Node, file: &mut File) -> Result<()> {
        let sparse = node.attributes.used < node.attributes.size;
        read(self.client, node, |data| {
            self.progress.inc(data.len() as u64);
            if sparse && data.iter().all(|&byte| byte == 0) {
                file.seek_relative(data.len() as i64)
            } else {
                file.write_all(data)
            }
        })
        .await?;
        let length = file.stream_position()?;
        Ok(file.set_len(length)?)
    }
}
