//! The shares that `helixfs mount` has made, until `helixfs umount` has ended them.

use std::path::Path;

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

    pub fn name(&self) -> String {
        format!("{}-{}", self.token.volume, self.token.grant)
    }
}

pub type MountRecords = Folder<String, MountRecord>;

impl MountRecords {
    pub fn open() -> Result<Self> {
        Ok(Self(super::folder()?.join("mounts"), Default::default()))
    }

    /// The records of the mounts at a folder of this machine.
    pub fn at(&self, folder: &Path) -> Result<Vec<MountRecord>> {
        let (machine, folder) = (address::this_machine(), Escaped::path(folder).to_string());
        let all =
            self.names()?.iter().map(|name| self.find(&name.to_string())).collect::<Result<Vec<_>>>()?;
        Ok(all.into_iter().flatten().filter(|it| it.machine == machine && it.folder == folder).collect())
    }
}
