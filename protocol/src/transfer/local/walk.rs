//! Walks a local tree depth-first by name. Below its top it follows no symbolic link.

use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use helixfs_wire::limits::{COPIED_XATTRS, XATTR_VALUE};
use helixfs_wire::op::{Detail, TreeEntry, Xattrs};
use helixfs_wire::{Attributes, Error, Kind, Seek, Timestamp, TreePath};
use rustix::fs::{SeekFrom, lgetxattr, llistxattr, llistxattr_query, seek};
use rustix::io::Errno;

use super::path_of;
use crate::transfer::report::{Context, Result};

pub struct Walk {
    top: PathBuf,
    /// Its attributes, until it has been visited.
    first: Option<Metadata>,
    /// Each folder that the walk is in, with the names that are left, from the last to the next.
    levels: Vec<(TreePath, Vec<Box<[u8]>>)>,
    with_xattrs: bool,
    buffer: Vec<u8>,
}

impl Walk {
    pub fn new(top: PathBuf, found: Metadata, with_xattrs: bool) -> Self {
        Self { top, first: Some(found), levels: Vec::new(), with_xattrs, buffer: vec![0; 2 * XATTR_VALUE] }
    }

    pub fn next(&mut self, from: &Seek) -> Result<Option<TreeEntry>> {
        if let Some(found) = self.first.take() {
            return Ok(Some(self.visit(TreePath::default(), &self.top.clone(), &found)));
        }
        while let Some((folder, names)) = self.levels.last_mut() {
            let wanted =
                from.first_in(folder).map_or(0, |first| names.partition_point(|name| **name >= *first));
            names.truncate(wanted);
            let Some(path) = names.pop().map(|name| folder.join(&name)) else {
                self.levels.pop();
                continue;
            };
            let local = path_of(&self.top, &path);
            let entry = match local.symlink_metadata() {
                // It has been removed since the folder was listed.
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                found => self.visit(path.clone(), &local, &found.below(&path)?),
            };
            if !from.has_passed(&path) {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    fn visit(&mut self, path: TreePath, local: &Path, found: &Metadata) -> TreeEntry {
        let (attributes, xattrs) = (attributes_of(found), Xattrs::default());
        let mut entry =
            TreeEntry { path, attributes, handle: None, xattrs, detail: Detail::Nothing, problem: None };
        entry.problem =
            self.describe(&mut entry, local).err().map(|error| Error::Invalid(error.to_string()).into());
        entry
    }

    fn describe(&mut self, entry: &mut TreeEntry, local: &Path) -> io::Result<()> {
        match entry.attributes.kind {
            Kind::Symlink => {
                return local
                    .read_link()
                    .map(|it| entry.detail = Detail::Symlink(it.into_os_string().into_vec().into()));
            }
            Kind::Directory => {
                let names =
                    fs::read_dir(local)?.map(|found| Ok(found?.file_name().into_vec().into_boxed_slice()));
                let mut names = names.collect::<io::Result<Vec<_>>>()?;
                names.sort_unstable_by(|one, other| other.cmp(one));
                self.levels.push((entry.path.clone(), names));
            }
            Kind::File => {
                entry.detail = Detail::File { blocks: None, data: None };
                // A compressed file takes less than its size too.
                if entry.is_sparse()
                    && seek(fs::File::open(local)?, SeekFrom::Hole(0))? >= entry.attributes.size
                {
                    entry.attributes.used = entry.attributes.size;
                }
            }
            _ => return Ok(()),
        }
        if self.with_xattrs {
            // The top may be a symbolic link that the user has named.
            let local = if entry.path.is_top() { &local.canonicalize()? } else { local };
            entry.xattrs = self.xattrs(local)?;
        }
        Ok(())
    }

    fn xattrs(&mut self, local: &Path) -> io::Result<Xattrs> {
        // The kernel sets the whole buffer aside, and most files have none.
        if let Ok(0) | Err(Errno::NOTSUP) = llistxattr_query(local) {
            return Ok(Xattrs::default());
        }
        let (names, value) = self.buffer.split_at_mut(XATTR_VALUE);
        let (length, mut all) = (llistxattr(local, &mut *names)?, Vec::new());
        for name in names[..length].split(|byte| *byte == 0).filter(|name| name.starts_with(Xattrs::COPIED)) {
            all.push((name, lgetxattr(local, name, &mut *value).map(|length| value[..length].to_vec())?));
        }
        all.sort();
        let all = Xattrs::from_iter(all.iter().map(|(name, value)| (*name, Some(&value[..]))));
        let too_many = || io::Error::other("it has too many bytes in its extended attributes to copy them");
        if all.byte_count() > COPIED_XATTRS { Err(too_many()) } else { Ok(all) }
    }
}

pub(super) fn attributes_of(found: &Metadata) -> Attributes {
    let own = found.file_type();
    let kinds = [
        (own.is_file(), Kind::File),
        (own.is_dir(), Kind::Directory),
        (own.is_symlink(), Kind::Symlink),
        (own.is_fifo(), Kind::Fifo),
        (own.is_socket(), Kind::Socket),
        (own.is_char_device(), Kind::CharacterDevice),
    ];
    let modified = Timestamp { seconds: found.mtime(), nanos: found.mtime_nsec() as u32 };
    Attributes {
        mode: found.mode() & 0o7777,
        links: found.nlink().try_into().unwrap_or(u32::MAX),
        uid: found.uid(),
        gid: found.gid(),
        size: found.len(),
        used: found.blocks().saturating_mul(512),
        filesystem: found.dev(),
        inode: found.ino(),
        modified,
        ..Attributes::blank(kinds.into_iter().find(|(is, _)| *is).map_or(Kind::BlockDevice, |(_, kind)| kind))
    }
}
