//! Small files that hold one record each, and are replaced whole.

use std::io::ErrorKind;

use helixfs_store::disk::{self, Disk};
use helixfs_store::format::{NOTE_PREFIX, with_checksum, without_checksum};
use helixfs_store::index;
use helixfs_wire::{Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

const LONGEST: u64 = 4096;

pub fn read<T: DeserializeOwned>(disk: &dyn Disk, name: &str) -> Result<Option<T>> {
    let bytes = match disk::read_start(disk, name, LONGEST) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        bytes => bytes?,
    };
    let record = without_checksum(&bytes).and_then(|body| index::decode(body).ok());
    record.map(Some).ok_or_else(|| Error::Damaged(format!("the file `{name}` fails its checksum")))
}

/// The file is stable when this returns.
pub fn write(disk: &dyn Disk, name: &str, record: &impl Serialize) -> Result<()> {
    let unfinished = format!("{NOTE_PREFIX}{name}");
    disk::write_synced(disk, &unfinished, &with_checksum(index::encode(record)?))?;
    Ok(disk.rename(&unfinished, name).and_then(|()| disk.sync_names())?)
}

pub fn remove(disk: &dyn Disk, name: &str) -> Result<()> {
    match disk.remove(name) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => Ok(removed.and_then(|()| disk.sync_names())?),
    }
}
