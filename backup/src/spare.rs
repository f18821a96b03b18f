//! Gives a volume good copies of damaged blocks, from its latest backup.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use helixfs_volumes::{Spare, replication};
use helixfs_wire::{Error, Extent, VolumeId};
use parking_lot::Mutex;

use crate::envelope::DamagedObject;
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
    generations: Vec<Generation>,
    pack: (String, Vec<u8>),
}

impl BackupSource {
    pub fn new(repository: Arc<Repository>, volume: VolumeId) -> Self {
        Self { repository, volume, recent: Mutex::default() }
    }

    fn latest(&self) -> Result<Recent> {
        let mut recent = Recent { since: Instant::now(), generations: Vec::new(), pack: Default::default() };
        for name in self.repository.names()?.iter().rev() {
            let parts = match self.repository.finished(name) {
                Err(error) if error.is::<DamagedObject>() => continue,
                manifest => manifest?.parts,
            };
            if let Some(part) = parts.into_iter().find(|part| part.volume == self.volume) {
                recent.generations = part.generations;
                break;
            }
        }
        Ok(recent)
    }

    fn find(&self, extent: Extent) -> Result<Option<Bytes>> {
        let mut kept = self.recent.lock();
        let recent = kept.take().filter(|recent| recent.since.elapsed() < CACHE_LIFETIME);
        let recent = kept.insert(recent.map_or_else(|| self.latest(), Ok)?);
        let Some((generation, pack)) = locate(&recent.generations, extent) else { return Ok(None) };
        let Generation { backup, packs, .. } = &recent.generations[generation];
        let name = object_name(backup, packs[pack].number);
        if recent.pack.0 != name {
            recent.pack = (name.clone(), self.repository.bucket.get(&name)?);
        }
        let mut pieces =
            packs::pieces(&recent.pack.1)?.into_iter().filter(|(piece, _)| piece.family == extent.family);
        Ok(pieces
            .find_map(|(piece, bytes)| replication::cut_out(extent, piece, bytes))
            .map(Bytes::copy_from_slice))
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
