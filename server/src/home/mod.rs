//! The folder that holds a user's keyring, their mounts, the servers that they know and, by default, their volumes.

pub mod environment;
mod folder;
mod keyring;
mod mirrors;
mod mounts;
mod repositories;
mod servers;

use std::path::PathBuf;

use anyhow::{Context, Result};
pub use keyring::{Keyring, KeyringEntry};
pub use mirrors::KnownMirrors;
pub use mounts::{MountRecord, MountRecords};
pub use repositories::Repositories;
pub use servers::Servers;

pub fn folder() -> Result<PathBuf> {
    let data = || variable("XDG_DATA_HOME").filter(|path| path.is_absolute());
    let in_home = || Some(std::env::home_dir()?.join(".local/share"));
    (variable("HELIXFS_HOME").or_else(|| Some(data().or_else(in_home)?.join("helixfs"))))
        .or_else(|| environment::is_given().then(|| "/nonexistent".into()))
        .context("there is no home folder; set HELIXFS_HOME to a folder for the keyring")
}

/// Where the volumes are, unless a flag or a configuration says otherwise.
pub fn volumes_folder() -> Result<PathBuf> {
    variable("HELIXFS_DATA").map_or_else(|| Ok(folder()?.join("volumes")), Ok)
}

fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}
