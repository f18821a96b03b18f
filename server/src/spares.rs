//! The backups in which a volume looks for good copies of damaged blocks.

use std::fs;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use helixfs_backup::{BackupSource, Location, Repository};
use helixfs_volumes::{Spare, Spares};
use helixfs_wire::{Error, Escaped, Extent, PlainName, VolumeId};
use serde::{Deserialize, Serialize};

use crate::config::BackupConfig;
use crate::home::Repositories;
use crate::key_file;

/// In a data folder. No volume's name starts with a dot.
const FILE: &str = ".backups.toml";

/// A server's `[[backup]]` tables. It keeps a copy beside its volumes, for a check that runs without it.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct ConfiguredBackups {
    #[serde(default)]
    backup: Vec<Entry>,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct Entry {
    /// If it is empty, the entry is for all volumes.
    volume: Vec<PlainName>,
    to: String,
    key_file: Option<PathBuf>,
}

impl ConfiguredBackups {
    pub fn of(tables: &[BackupConfig]) -> Result<Self> {
        let entry = |table: &BackupConfig| {
            let key_file = table.key_file.as_ref().map(std::path::absolute).transpose()?;
            Ok(Entry { volume: table.volumes.clone(), to: table.to.url()?, key_file })
        };
        Ok(Self { backup: tables.iter().map(entry).collect::<Result<_>>()? })
    }

    pub fn read(data: &Path) -> Result<Self> {
        let path = data.join(FILE);
        let read = || match fs::read_to_string(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            text => anyhow::Ok(toml::from_str(&text?)?),
        };
        read().with_context(|| format!("cannot read {}", Escaped::path(&path)))
    }

    pub fn write(&self, data: &Path) -> Result<()> {
        if Self::read(data).is_ok_and(|stored| stored == *self) {
            return Ok(());
        }
        let mut file = tempfile::Builder::new().prefix(FILE).tempfile_in(data)?;
        file.write_all(toml::to_string(self)?.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist(data.join(FILE))?;
        Ok(fs::File::open(data)?.sync_all()?)
    }

    /// Those that are configured for a volume, and then any others that this user has backed it up to.
    pub fn spares_for(&self, name: &PlainName, volume: VolumeId) -> Spares {
        let entries =
            self.backup.iter().filter(|entry| entry.volume.is_empty() || entry.volume.contains(name));
        let configured = Vec::from_iter(
            entries.filter_map(|entry| Some((entry.to.parse().ok()?, entry.key_file.clone()))),
        );
        let mut others = Repositories::open().map(|seen| seen.with_volume(volume)).unwrap_or_default();
        others.retain(|(location, _)| configured.iter().all(|(other, _)| other != location));
        let spare = |is_required| {
            move |(location, key_file)| {
                Arc::new(Backup { volume, location, key_file, is_required, source: OnceLock::new() }) as _
            }
        };
        configured.into_iter().map(spare(true)).chain(others.into_iter().map(spare(false))).collect()
    }
}

struct Backup {
    volume: VolumeId,
    location: Location,
    key_file: Option<PathBuf>,
    is_required: bool,
    source: OnceLock<Result<BackupSource>>,
}

impl Spare for Backup {
    fn label(&self) -> String {
        format!("the backup at {}", self.location)
    }

    fn is_required(&self) -> bool {
        self.is_required
    }

    fn fetch(&self, extent: Extent) -> Result<Option<Bytes>, Error> {
        let source = self.source.get_or_init(|| {
            let key = key_file::backup_key(self.key_file.as_deref())?;
            Ok(BackupSource::new(Repository::open(self.location.clone(), key)?, self.volume))
        });
        let found =
            source.as_ref().map_err(|error| anyhow!("{error:#}")).and_then(|source| source.find(extent));
        found.map_err(|error| Error::Unreachable(format!("{error:#}")))
    }
}
