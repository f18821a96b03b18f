//! The two files that hold the keys of a volume, or of a server.

use std::io;

use helixfs_store::Store;
use helixfs_store::disk::{self, Disk};
use helixfs_store::format::{SERVER_FILES, Secrets, UNFINISHED_FILE, UNFINISHED_SERVER_FILE, VOLUME_FILES};
use helixfs_wire::{Error, KeyPair, Result};

fn read_one(disk: &dyn Disk, file: &str) -> Result<Secrets> {
    let unreadable = |error| Error::Damaged(format!("the file `{file}` cannot be read: {error}"));
    Secrets::decode(&disk::read_start(disk, file, Secrets::READ_LIMIT).map_err(unreadable)?, file)
}

/// Fails if any of the files has a later format. One is enough, as an upgrade may have been cut short.
pub fn refuse_newer(disk: &dyn Disk, files: &[&str]) -> Result<()> {
    let mut failures = files.iter().filter_map(|file| read_one(disk, file).err());
    failures.find(|failure| !matches!(failure, Error::Damaged(_))).map_or(Ok(()), Err)
}

pub fn read(disk: &dyn Disk, [file, copy]: [&str; 2]) -> Result<Secrets> {
    refuse_newer(disk, &[file, copy])?;
    read_one(disk, file).or_else(|error| read_one(disk, copy).map_err(|_| error))
}

/// A volume's key, from the first of its files that `read` gives whole.
pub fn key_from(read: impl Fn(&str) -> io::Result<Vec<u8>>) -> Option<KeyPair> {
    let secrets = VOLUME_FILES.iter().find_map(|file| Secrets::decode(&read(file).ok()?, file).ok())?;
    KeyPair::from_seed(&secrets.identity).ok()
}

/// Reads a volume's keys. If the folder is empty, makes a new volume in it.
pub fn read_or_make(disk: &dyn Disk) -> Result<Secrets> {
    let names = disk.names()?;
    let has = |wanted: &str| names.iter().any(|name| name == wanted);
    if VOLUME_FILES.into_iter().any(has) {
        return read(disk, VOLUME_FILES);
    }
    // A file system leaves `lost+found` at its own top, so that does not count.
    if !has(UNFINISHED_FILE) && names.iter().any(|name| name != "lost+found") {
        return Err(Error::Invalid(format!(
            "the folder is not empty and has no file `{}`; restore that file, or choose another folder",
            VOLUME_FILES[0]
        )));
    }
    refuse_newer(disk, &[UNFINISHED_FILE])?;
    let secrets = Secrets::generate()?;
    disk::write_synced(disk, UNFINISHED_FILE, &secrets.encode())?;
    disk.sync_names()?;
    Store::create(disk)?;
    disk.sync_names()?;
    disk.rename(UNFINISHED_FILE, VOLUME_FILES[0])?;
    disk.sync_names()?;
    repair(disk, VOLUME_FILES, &secrets).map(|_| secrets)
}

/// Reads or makes a server's own keys, in its folder of volumes.
pub fn read_or_make_for_server(disk: &dyn Disk) -> Result<Secrets> {
    if !disk::has_any(disk, &SERVER_FILES)? {
        disk::write_synced(disk, UNFINISHED_SERVER_FILE, &Secrets::generate()?.encode())?;
        disk.rename(UNFINISHED_SERVER_FILE, SERVER_FILES[0])?;
    }
    let secrets = read(disk, SERVER_FILES).map_err(|error| match error {
        Error::Damaged(cause) => Error::Damaged(format!(
            "{cause}, and its copy is no better; delete both to give the server a new key, which changes no volume or share"
        )),
        error => error,
    })?;
    repair(disk, SERVER_FILES, &secrets).map(|_| secrets)
}

/// Rewrites each of the files that does not hold `secrets`, and returns the names of those. It then raises the files of
/// an earlier format to this one, which is the whole migration. One file is sound at every moment.
pub fn repair(disk: &dyn Disk, files: [&'static str; 2], secrets: &Secrets) -> Result<Vec<&'static str>> {
    let bytes = secrets.encode();
    let write = |file| disk::write_synced(disk, file, &bytes).and_then(|()| disk.sync_names());
    let is_sound = |file: &&str| read_one(disk, file).is_ok_and(|it| it.encode() == bytes);
    let (sound, damaged): (Vec<_>, Vec<_>) = files.into_iter().partition(is_sound);
    damaged.iter().copied().try_for_each(write)?;
    for file in sound {
        if disk::read_start(disk, file, Secrets::READ_LIMIT)? != bytes {
            write(file)?;
        }
    }
    Ok(damaged)
}
