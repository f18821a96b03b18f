//! The repositories that a user has backed up to. Where one is missing, its disk is probably not mounted.

use anyhow::{Result, ensure};
use helixfs_backup::Repository;
use serde::{Deserialize, Serialize};

use super::folder::Folder;
use crate::shell;

#[derive(Default, Serialize, Deserialize)]
pub struct Seen {
    /// Disks may take turns at one location.
    ids: Vec<String>,
}

/// Each location is in a file that is named for its digest.
pub type Repositories = Folder<String, Seen>;

impl Repositories {
    pub fn open() -> Result<Self> {
        Ok(Self(super::folder()?.join("repositories"), Default::default()))
    }

    pub fn has_seen(&self, repository: &Repository) -> Result<bool> {
        Ok(self.find(&repository.location.digest()?)?.is_some())
    }

    /// Makes a repository ready for a backup. One is made only at a location that has never had one.
    pub fn admit(&self, repository: &Repository) -> Result<()> {
        let Some(Seen { ids }) = self.find(&repository.location.digest()?)? else {
            return self.accept(repository);
        };
        ensure!(
            repository.id()?.is_some_and(|id| ids.contains(&id)),
            "the earlier backups are not there; mount their disk, or use what is there now with `helixfs backup init --to {}`",
            shell::word(&repository.location.to_string())
        );
        repository.prepare()
    }

    pub fn accept(&self, repository: &Repository) -> Result<()> {
        let (location, id) = (repository.location.digest()?, repository.initialise()?);
        let mut seen = self.find(&location)?.unwrap_or_default();
        seen.ids.retain(|earlier| *earlier != id);
        seen.ids.push(id);
        self.put(&location, &seen)
    }
}
