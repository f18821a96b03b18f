//! `cat` and `get`.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use futures_util::{StreamExt, stream};
use helixfs_protocol::limits::TRANSFER;
use helixfs_protocol::{Attributes, Error, Escaped, Kind, Name, Node, op};
use indicatif::ProgressBar;

use super::listing::kind_names;
use super::tree::{Step, Tree};
use super::{Client, output};
use crate::place::Place;

const READS_IN_FLIGHT: usize = 8;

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

/// Hands a file's content to `sink`, in order.
async fn read(client: &Client, file: &Node, mut sink: impl FnMut(&[u8]) -> io::Result<()>) -> Result<()> {
    match file.attributes.kind {
        Kind::File => {}
        Kind::Directory => bail!(Error::IsDirectory),
        Kind::Symlink => {
            bail!("it is a link to `{}`; name that instead", Escaped(&client.link_target(file).await?))
        }
        other => bail!("it is a {}, and has no content", kind_names(other).0),
    }
    let request =
        |offset| client.ask(op::Read { file: file.handle, offset, length: TRANSFER as u32, open: None });
    let mut replies =
        stream::iter((0..file.attributes.size).step_by(TRANSFER)).map(request).buffered(READS_IN_FLIGHT);
    while let Some((data, _)) = replies.next().await.transpose()? {
        sink(&data)?;
        if data.len() < TRANSFER {
            break;
        }
    }
    Ok(())
}

pub async fn get(place: &Place, local: &Path) -> Result<()> {
    if local == Path::new("-") {
        return cat(std::slice::from_ref(place)).await;
    }
    let client = Client::of(place).await?;
    let top = client.get(place).await?;
    let target = match place.split() {
        Some((_, name)) if local.is_dir() => local.join(local_name(&name)),
        // The user named this path, so a link there is followed.
        _ => local.canonicalize().unwrap_or_else(|_| local.to_owned()),
    };
    let download = Download { client: &client, progress: output::transfer_progress() };
    let failed =
        |from: &Place, to: &Path| format!("cannot copy {from} to {}", Escaped(to.as_os_str().as_bytes()));
    if top.attributes.kind != Kind::Directory {
        // Such as /dev/null, which must be written to and not replaced.
        if local.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir()) {
            let mut device = File::options().write(true).open(local).with_context(|| failed(place, local))?;
            return read(&client, &top, |data| device.write_all(data))
                .await
                .with_context(|| failed(place, local));
        }
        return download.leaf(&top, &target).await.with_context(|| failed(place, &target));
    }

    let is_new = !target.exists();
    enter_folder(&target).with_context(|| failed(place, &target))?;
    let mut tree = Tree::new(&client, place, top.handle, true);
    while let Some(step) = tree.next().await? {
        let (Step::Enter(item) | Step::Leave(item) | Step::Leaf(item)) = &step;
        let path = target.join(item.path.iter().map(local_name).collect::<PathBuf>());
        match step {
            Step::Enter(_) => enter_folder(&path),
            Step::Leave(_) => finish_folder(&path, &item.node.attributes),
            Step::Leaf(_) => download.leaf(&item.node, &path).await,
        }
        .with_context(|| failed(&place.join(&item.path), &path))?;
    }
    if is_new {
        finish_folder(&target, &top.attributes).with_context(|| failed(place, &target))
    } else {
        Ok(())
    }
}

fn local_name(name: &Name) -> &OsStr {
    OsStr::from_bytes(name.as_bytes())
}

/// Never goes through a link, which an earlier `get` may have brought to lead somewhere else.
fn enter_folder(path: &Path) -> Result<()> {
    match path.symlink_metadata() {
        Ok(found) => ensure!(found.is_dir(), "something that is not a folder is in the way"),
        Err(_) => fs::create_dir(path)?,
    }
    Ok(())
}

fn finish_folder(path: &Path, attributes: &Attributes) -> Result<()> {
    Ok(copy_attributes(&File::open(path)?, attributes)?)
}

/// Leaves out the set-id bits, which would hand the user's privileges to whoever wrote the file.
fn copy_attributes(file: &File, attributes: &Attributes) -> io::Result<()> {
    attributes.modified.to_system_time().map_or(Ok(()), |time| file.set_modified(time))?;
    file.set_permissions(Permissions::from_mode(attributes.mode & 0o777))
}

struct Download<'a> {
    client: &'a Client,
    progress: ProgressBar,
}

impl Download<'_> {
    /// What was at `path` stays until its replacement is whole.
    async fn leaf(&self, node: &Node, path: &Path) -> Result<()> {
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let mut partial = tempfile::Builder::new();
        partial.prefix(".helixfs-");
        match node.attributes.kind {
            Kind::File => {
                let mut file = partial.tempfile_in(folder)?;
                self.fill(node, file.as_file_mut()).await?;
                if path.exists() {
                    file.as_file().sync_all()?;
                }
                file.persist(path)?;
            }
            Kind::Symlink => {
                let target = self.client.link_target(node).await?;
                partial.make_in(folder, |link| symlink(OsStr::from_bytes(&target), link))?.persist(path)?;
            }
            other => self.progress.suspend(|| {
                eprintln!(
                    "helixfs: left out {}, a {}",
                    Escaped(path.as_os_str().as_bytes()),
                    kind_names(other).0
                );
            }),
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
        file.set_len(length)?;
        Ok(copy_attributes(file, &node.attributes)?)
    }
}
