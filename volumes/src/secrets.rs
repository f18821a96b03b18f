//! The two files that hold a volume's keys.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use helixfs_protocol::{Error, KeyPair, Result};

use crate::disk::{self, Disk};
use crate::format::{Secrets, UNFINISHED_FILE, VOLUME_FILES};
use crate::store::Store;

fn read_one(disk: &dyn Disk, file: &str) -> Result<Secrets> {
    let bytes = disk::read_start(disk, file, Secrets::READ_LIMIT);
    Secrets::decode(
        &bytes.map_err(|error| Error::Damaged(format!("the file `{file}` cannot be read: {error}")))?,
        file,
    )
}

pub fn read(disk: &dyn Disk) -> Result<Secrets> {
    read_one(disk, VOLUME_FILES[0]).or_else(|error| read_one(disk, VOLUME_FILES[1]).map_err(|_| error))
}

pub fn read_path(path: &Path) -> Result<Secrets> {
    let mut bytes = Vec::new();
    File::open(path)?.take(Secrets::READ_LIMIT).read_to_end(&mut bytes)?;
    Secrets::decode(&bytes, &path.file_name().unwrap_or_default().to_string_lossy())
}

/// It needs no lock on the folder.
pub fn key_in(folder: &Path) -> Option<KeyPair> {
    let secrets = VOLUME_FILES.iter().find_map(|file| read_path(&folder.join(file)).ok())?;
    KeyPair::from_seed(&secrets.identity).ok()
}

/// Makes a volume of an empty folder.
pub fn read_or_make(disk: &dyn Disk) -> Result<Secrets> {
    let names = disk.names()?;
    let has = |wanted: &str| names.iter().any(|name| name == wanted);
    if VOLUME_FILES.into_iter().any(has) {
        return read(disk);
    }
    // The second name is what a file system leaves at its own top.
    if !has(UNFINISHED_FILE) && names.iter().any(|name| name != "lost+found") {
        return Err(Error::Invalid(format!(
            "the folder is not empty and has no file `{}`; restore that file, or choose another folder",
            VOLUME_FILES[0]
        )));
    }
    let secrets = Secrets::generate()?;
    disk::write_synced(disk, UNFINISHED_FILE, &secrets.encode())?;
    disk.sync_names()?;
    Store::create(disk)?;
    disk.sync_names()?;
    disk.rename(UNFINISHED_FILE, VOLUME_FILES[0])?;
    disk.sync_names()?;
    mend(disk, &secrets).map(|_| secrets)
}

/// Writes each file that does not hold them, and returns its name.
pub fn mend(disk: &dyn Disk, secrets: &Secrets) -> Result<Vec<&'static str>> {
    let bytes = secrets.encode();
    let damaged =
        VOLUME_FILES.into_iter().filter(|file| !read_one(disk, file).is_ok_and(|it| it.encode() == bytes));
    let mend = |file| disk::write_synced(disk, file, &bytes).and_then(|()| disk.sync_names()).map(|()| file);
    Ok(damaged.map(mend).collect::<Result<_, _>>()?)
}
