//! Reads this machine's files, for a copy into a volume.

use std::fs::{self, Metadata};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::{Name, SetTime, Settings};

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
