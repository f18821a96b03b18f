//! Copies files and folders from a volume to this machine.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use helixfs_wire::{Escaped, Kind, Name, Node};

use super::local::{self, umask};
use super::report::{Context, Event, RemotePath, Report, Result, fail};
use super::source::read;
use super::tree::{Reach, Step, Tree};
use crate::client::Client;

const OWNER_ALL: u32 = 0o700;

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub fn local_name(name: &Name) -> &OsStr {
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
    report: Report<'a>,
    umask: u32,
}

impl<'a> Download<'a> {
    pub fn new(client: &'a Client, report: Report<'a>) -> Self {
        Self { client, report, umask: umask() }
    }

    /// Copies `top`, which is at `source`, with all that is below it. The copy is stable when this returns.
    pub async fn tree(&self, source: &RemotePath, top: &Node, target: &Path) -> Result<()> {
        let failed = |below: &[Name], to: &Path| {
            format!("cannot copy {} to {}", source.join(below).shown, Escaped::path(to))
        };
        if top.attributes.kind != Kind::Directory {
            self.copy_leaf(top, target, true).await.at(|| failed(&[], target))?;
            // A drop box cannot be opened.
            return File::open(folder_of(target))
                .map_or(Ok(()), |it| it.sync_all())
                .at(|| failed(&[], target));
        }
        // The mode that each open folder is to be left with.
        let mut modes = vec![self.enter_folder(target, top).at(|| failed(&[], target))?];
        let folder = File::open(target).at(|| failed(&[], target))?;
        let mut tree = Tree::new(self.client, source, top.handle, Reach::AcrossLinks);
        while let Some(step) = tree.next().await? {
            let (Step::Enter(item) | Step::Leave(item) | Step::Leaf(item)) = &step;
            let path = target.join(item.path.iter().map(local_name).collect::<PathBuf>());
            match step {
                Step::Enter(_) => self.enter_folder(&path, &item.node).map(|mode| modes.push(mode)),
                Step::Leave(_) => leave_folder(&path, &item.node, modes.pop().flatten()),
                Step::Leaf(_) => self.leaf(&item.node, &path).await,
            }
            .at(|| failed(&item.path, &path))?;
        }
        // The folder that the user named may be shared with others, as /tmp is, and then is not touched.
        let left = modes.pop().flatten().map_or(Ok(()), |mode| finish(&folder, top, mode));
        // One sync of the file system costs far less than one for each file.
        left.and_then(|()| Ok(rustix::fs::syncfs(&folder)?)).at(|| failed(&[], target))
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
        if !found.is_dir() {
            return fail("something that is not a folder is in the way");
        }
        let mode = found.permissions().mode();
        if mode & OWNER_ALL == OWNER_ALL {
            return Ok(None);
        }
        fs::set_permissions(path, Permissions::from_mode(mode | OWNER_ALL))?;
        Ok(Some(mode))
    }

    /// What was at `path` stays until its replacement is whole.
    pub async fn leaf(&self, node: &Node, path: &Path) -> Result<()> {
        self.copy_leaf(node, path, false).await
    }

    async fn copy_leaf(&self, node: &Node, path: &Path, syncs: bool) -> Result<()> {
        let (folder, old) = (folder_of(path), path.symlink_metadata().ok());
        if node.attributes.kind != Kind::Directory && old.as_ref().is_some_and(fs::Metadata::is_dir) {
            return fail("a folder is in the way");
        }
        let mut partial = tempfile::Builder::new();
        partial.prefix(".helixfs-");
        match node.attributes.kind {
            Kind::File => {
                let mut file = partial.tempfile_in(folder)?;
                self.fill(node, file.as_file_mut()).await?;
                let old = old.filter(fs::Metadata::is_file);
                if let Some(old) = &old {
                    local::inherit(file.as_file(), path, old)
                        .at(|| "cannot keep its owner and ACL; remove it first")?;
                }
                let mode = old.as_ref().map_or(self.new_mode(node), |old| old.permissions().mode() & 0o777);
                finish(file.as_file(), node, mode)?;
                if syncs || old.is_some() {
                    file.as_file().sync_all()?;
                }
                file.persist(path).map_err(|failure| failure.error)?;
            }
            Kind::Symlink => {
                let target = self.client.link_target(node).await?;
                let link = partial.make_in(folder, |link| symlink(OsStr::from_bytes(&target), link))?;
                link.persist(path).map_err(|failure| failure.error)?;
            }
            other => (self.report)(Event::left_out(Escaped::path(path), other)),
        }
        Ok(())
    }

    async fn fill(&self, node: &Node, file: &mut File) -> Result<()> {
        let sparse = node.attributes.used < node.attributes.size;
        read(self.client, node, |data| {
            (self.report)(Event::Copied(data.len() as u64));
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
