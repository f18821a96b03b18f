//! The shares that `helixfs mount` has made, until `helixfs umount` has ended them.

use std::path::{Path, PathBuf};

use anyhow::Result;
use helixfs_wire::{Escaped, PlainName, Token};
use serde::{Deserialize, Serialize};

use super::folder::{Folder, token_text};
use crate::address;

#[derive(Serialize, Deserialize)]
pub struct MountRecord {
    #[serde(with = "token_text")]
    pub token: Token,
    /// The keyring entry that it was shared from, and where that was found.
    pub entry: PlainName,
    pub server: String,
    /// The machine that mounted it, as several machines may share one home folder.
    machine: String,
    /// The mount point in its escaped form, since a path need not be text.
    folder: String,
}

impl MountRecord {
    pub fn new(token: Token, entry: PlainName, server: String, folder: &Path) -> Self {
        let (machine, folder) = (address::this_machine(), Escaped::path(folder).to_string());
        Self { token, entry, server, machine, folder }
    }

    fn name(&self) -> Result<PlainName> {
        Ok(format!("{}-{}", self.token.volume, self.token.grant).parse()?)
    }
}

pub struct MountRecords(Folder);

impl MountRecords {
    pub fn open() -> Result<Self> {
        Ok(Self(Folder(super::folder()?.join("mounts"))))
    }

    /// The records of the mounts at a folder of this machine.
    pub fn at(&self, folder: &Path) -> Result<Vec<MountRecord>> {
        let (machine, folder) = (address::this_machine(), Escaped::path(folder).to_string());
        let all: Vec<Option<MountRecord>> =
            self.0.names()?.iter().map(|name| self.0.find(name)).collect::<Result<_>>()?;
        Ok(all.into_iter().flatten().filter(|it| it.machine == machine && it.folder == folder).collect())
    }

    pub fn put(&self, mounted: &MountRecord) -> Result<()> {
        self.0.put(&mounted.name()?, mounted)
    }

    pub fn remove(&self, mounted: &MountRecord) -> Result<()> {
        self.0.remove(&mounted.name()?)
    }

    pub fn file_of(&self, mounted: &MountRecord) -> Result<PathBuf> {
        Ok(self.0.path(&mounted.name()?))
    }
}
