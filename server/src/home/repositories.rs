//! The repositories that a user has backed up to. Where one is missing, its disk is probably not mounted.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use helixfs_backup::{Location, Repository};
use helixfs_protocol::client::Client;
use helixfs_wire::{PlainName, VolumeId};
use serde::{Deserialize, Serialize};

use super::folder::Folder;
use crate::shell;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Seen {
    /// Disks may take turns at one location.
    ids: Vec<String>,
    /// With these, a volume that is damaged finds its backups.
    location: String,
    key_file: Option<PathBuf>,
    volumes: BTreeSet<String>,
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

    /// Where this user has backed a volume up to, each with its key's file. Only those of the same S3 service count.
    pub fn with_volume(&self, volume: VolumeId) -> Vec<(Location, Option<PathBuf>)> {
        let of_digest = |digest: String| {
            let seen = self.find(&digest).ok()?.filter(|seen| seen.volumes.contains(&volume.to_string()))?;
            let location = seen.location.parse::<Location>().ok()?;
            (location.digest().ok()? == digest).then_some((location, seen.key_file))
        };
        self.names().into_iter().flatten().filter_map(|name| of_digest(name.to_string())).collect()
    }

    /// Makes a repository ready for a backup of these volumes. One is made only at a location that has never had one.
    pub fn admit(
        &self,
        repository: &Repository,
        key_file: Option<&Path>,
        owners: &[(PlainName, Client)],
    ) -> Result<()> {
        let digest = repository.location.digest()?;
        let earlier = self.find(&digest)?;
        let mut seen = match earlier.clone() {
            None => Seen { ids: vec![repository.initialise()?], ..Seen::default() },
            Some(seen) => {
                ensure!(
                    repository.id()?.is_some_and(|id| seen.ids.contains(&id)),
                    "the earlier backups are not there; mount their disk, or use what is there now with `helixfs backup init --to {}`",
                    shell::word(&repository.location.to_string())
                );
                repository.prepare().map(|()| seen)?
            }
        };
        seen.location = repository.location.url()?;
        seen.key_file = key_file.map(std::path::absolute).transpose()?.filter(|path| path.to_str().is_some());
        seen.volumes.extend(owners.iter().map(|(_, owner)| owner.token().volume.to_string()));
        if earlier.as_ref() == Some(&seen) { Ok(()) } else { self.put(&digest, &seen) }
    }

    pub fn accept(&self, repository: &Repository) -> Result<()> {
        let (location, id) = (repository.location.digest()?, repository.initialise()?);
        let mut seen = self.find(&location)?.unwrap_or_default();
        seen.ids.retain(|earlier| *earlier != id);
        seen.ids.push(id);
        self.put(&location, &seen)
    }
}
