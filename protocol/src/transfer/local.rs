//! Reads this machine's files and their attributes.

use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use helixfs_wire::limits::{TRANSFER, XATTR_VALUE};
use helixfs_wire::{Name, SetTime, Settings};
use rustix::fs::{XattrFlags, fremovexattr, fsetxattr, lgetxattr, llistxattr};
use rustix::io::Errno;

use super::report::{Context, Result};

/// Returns `None` for `-`, which is standard input.
pub fn metadata(local: &Path) -> Result<Option<Metadata>> {
    Ok(if local == Path::new("-") { None } else { Some(local.metadata()?) })
}

/// Lists a folder, without following symbolic links.
pub fn entries(folder: &Path) -> Result<impl Iterator<Item = Result<(Name, PathBuf, Metadata)>>> {
    Ok(fs::read_dir(folder)?.map(|entry| {
        let entry = entry?;
        let name = Name::new(entry.file_name().as_bytes())?;
        let found = entry.metadata().at(|| &name)?;
        Ok((name, entry.path(), found))
    }))
}

/// Gives `new` the owner, ACL and extended attributes of the file that it will replace.
pub fn inherit(new: &File, path: &Path, old: &Metadata) -> io::Result<()> {
    fchown(new, Some(old.uid()), Some(old.gid()))?;
    // The folder may have given it an ACL. Most have none to give.
    let _ = fremovexattr(new, "system.posix_acl_access");
    let (mut names, mut value) = (vec![0; XATTR_VALUE], vec![0; XATTR_VALUE]);
    let length = match llistxattr(path, &mut names[..]) {
        Err(Errno::NOTSUP) => 0,
        length => length?,
    };
    // Capabilities and integrity marks vouch for the old content, and labels come from the system's policy.
    for name in
        names[..length].split(|byte| *byte == 0).filter(|it| !it.is_empty() && !it.starts_with(b"security."))
    {
        let length = lgetxattr(path, name, &mut value[..])?;
        fsetxattr(new, name, &value[..length], XattrFlags::empty())?;
    }
    Ok(())
}

/// The only way to read the mask is to set it.
pub fn umask() -> u32 {
    let mask = rustix::process::umask(rustix::fs::Mode::RWXG | rustix::fs::Mode::RWXO);
    rustix::process::umask(mask);
    mask.bits()
}

/// The settings of a file whose content is read from a pipe.
pub fn streamed() -> Settings {
    Settings { mode: Some(0o666 & !umask()), ..Settings::default() }
}

pub fn settings_of(found: &Metadata) -> Settings {
    let modified = found.modified().ok().map(|time| SetTime::To(time.into()));
    Settings { mode: Some(found.mode() & 0o777), modified, ..Settings::default() }
}

/// Reads pieces of the transfer size. Only the last is shorter.
pub fn pieces_of(mut source: impl Read) -> impl Iterator<Item = Result<Bytes>> {
    let mut has_ended = false;
    std::iter::from_fn(move || {
        let mut data = Vec::with_capacity(TRANSFER);
        let read = (!has_ended).then(|| source.by_ref().take(TRANSFER as u64).read_to_end(&mut data))?;
        has_ended = data.len() < TRANSFER;
        Some(read.map(|_| data.into()).map_err(Into::into))
    })
}
