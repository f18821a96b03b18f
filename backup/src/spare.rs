//! Gives a volume good copies of damaged blocks, from its latest backup.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use helixfs_volumes::{Spare, replication};
use helixfs_wire::{Error, Extent, VolumeId};
use parking_lot::Mutex;

use crate::envelope::DamagedObject;
use crate::lines::{Line, Survey};
use crate::manifest::{Generation, locate, object_name};
use crate::packs;
use crate::repository::Repository;

/// Damage comes in runs, so what was read for one extent serves those that follow.
const CACHE_LIFETIME: Duration = Duration::from_secs(30);

pub struct BackupSource {
    repository: Arc<Repository>,
    volume: VolumeId,
    recent: Mutex<Option<Recent>>,
}

struct Recent {
    since: Instant,
    lines: Vec<Vec<Generation>>,
    pack: (String, Vec<u8>),
}

impl BackupSource {
    pub fn new(repository: Arc<Repository>, volume: VolumeId) -> Self {
        Self { repository, volume, recent: Mutex::default() }
    }

    /// Blocks are checked against the volume's own checksums, so any line of its backups may give them.
    fn latest(&self) -> Result<Recent> {
        let mut recent = Recent { since: Instant::now(), lines: Vec::new(), pack: Default::default() };
        for (backup, volume) in Survey::of(&self.repository)?.lines.iter().map(Line::latest) {
            if volume.id == self.volume {
                let parts = self.repository.finished(&backup.name)?.parts.into_iter();
                recent
                    .lines
                    .extend(parts.filter(|part| part.volume == self.volume).map(|part| part.generations));
            }
        }
        Ok(recent)
    }

    fn find(&self, extent: Extent) -> Result<Option<Bytes>> {
        let mut kept = self.recent.lock();
        let recent = kept.take().filter(|recent| recent.since.elapsed() < CACHE_LIFETIME);
        let recent = kept.insert(recent.map_or_else(|| self.latest(), Ok)?);
        for generations in &recent.lines {
            let Some((generation, pack)) = locate(generations, extent) else { continue };
            let Generation { backup, packs, .. } = &generations[generation];
            let name = object_name(backup, packs[pack].number);
            if recent.pack.0 != name {
                recent.pack = match self.repository.bucket.get(&name) {
                    Err(error) if error.is::<DamagedObject>() => continue,
                    content => (name, content?),
                };
            }
            let mut pieces =
                packs::pieces(&recent.pack.1)?.into_iter().filter(|(it, _)| it.family == extent.family);
            if let Some(found) = pieces.find_map(|(piece, bytes)| replication::cut_out(extent, piece, bytes))
            {
                return Ok(Some(Bytes::copy_from_slice(found)));
            }
        }
        Ok(None)
    }
}

impl Spare for BackupSource {
    fn label(&self) -> String {
        format!("the backup at {}", self.repository.location)
    }

    fn fetch(&self, extent: Extent) -> Result<Option<Bytes>, Error> {
        match self.find(extent) {
            Err(error) if error.is::<DamagedObject>() => Ok(None),
            found => found.map_err(|error| Error::Unreachable(format!("{error:#}"))),
        }
    }
}
