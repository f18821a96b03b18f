//! Gives a volume good copies of damaged blocks, from every repository that this user has backed it up to.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, ensure};
use bytes::Bytes;
use helixfs_backup::{BackupSource, Location, Repository};
use helixfs_volumes::Spare;
use helixfs_wire::{Error, Extent, Throttle, VolumeId};
use parking_lot::Mutex;

use super::Repositories;
use super::repositories::Seen;
use crate::key_file;

pub struct RememberedBackups {
    volume: VolumeId,
    /// By the digests of their locations.
    opened: Mutex<BTreeMap<String, Arc<BackupSource>>>,
    /// The source that was asked last.
    label: Mutex<String>,
    failures: Throttle,
}

impl RememberedBackups {
    pub fn of(volume: VolumeId) -> Self {
        Self { volume, opened: Mutex::default(), label: Mutex::default(), failures: Throttle::new() }
    }

    /// They are read each time, as a command may have added one.
    fn records(&self) -> Vec<(String, Seen)> {
        let Ok(folder) = Repositories::open() else { return Vec::new() };
        let digests = folder.names().into_iter().flatten().map(|name| name.to_string());
        let records = digests.filter_map(|digest| folder.find(&digest).ok()?.map(|seen| (digest, seen)));
        records.filter(|(_, seen)| seen.volumes.contains(&self.volume.to_string())).collect()
    }

    fn source(&self, digest: String, seen: &Seen) -> Result<Arc<BackupSource>> {
        if let Some(source) = self.opened.lock().get(&digest) {
            return Ok(Arc::clone(source));
        }
        let location: Location = seen.location.parse()?;
        ensure!(location.digest()? == digest, "AWS_ENDPOINT_URL names another service than it did then");
        let repository = Repository::open(location, key_file::backup_key(seen.key_file.as_deref())?)?;
        let source = Arc::new(BackupSource::new(repository.into(), self.volume));
        Ok(Arc::clone(self.opened.lock().entry(digest).or_insert(source)))
    }
}

impl Spare for RememberedBackups {
    fn label(&self) -> String {
        self.label.lock().clone()
    }

    fn is_there(&self) -> bool {
        !self.records().is_empty()
    }

    /// One that is out of reach is passed over: it may be a disk that was thrown away, and a repair leaves it as it is.
    fn fetch(&self, extent: Extent) -> Result<Option<Bytes>, Error> {
        Ok(self.records().into_iter().find_map(|(digest, seen)| {
            let found = self.source(digest, &seen).and_then(|source| {
                *self.label.lock() = source.label();
                Ok(source.fetch(extent)?)
            });
            found.unwrap_or_else(|error| {
                if self.failures.record().is_some() {
                    tracing::warn!(
                        at = seen.location,
                        "a backup cannot be asked for damaged blocks: {error:#}"
                    );
                }
                None
            })
        }))
    }
}
