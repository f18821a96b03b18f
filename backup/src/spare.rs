//! Gives a volume good copies of damaged blocks, from its backups in one repository.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use helixfs_volumes::replication::{cut_out, predates};
use helixfs_wire::{Extent, Point, VolumeId};
use parking_lot::Mutex;

use crate::envelope::DamagedObject;
use crate::lines::{Line, Survey};
use crate::manifest::{Generation, locate, object_name};
use crate::packs;
use crate::repository::Repository;

/// Damage comes in runs, so what was read for one extent serves those that follow.
const CACHE_LIFETIME: Duration = Duration::from_secs(30);

pub struct BackupSource {
    repository: Repository,
    volume: VolumeId,
    recent: Mutex<Option<Recent>>,
}

struct Recent {
    since: Instant,
    /// The volume's backups, the latest of each line first, with their generations once those have been read.
    backups: Vec<(String, Point, Option<Vec<Generation>>)>,
    pack: (String, Vec<u8>),
    damaged: HashSet<String>,
}

impl BackupSource {
    pub fn new(repository: Repository, volume: VolumeId) -> Self {
        Self { repository, volume, recent: Mutex::default() }
    }

    /// Blocks are checked against the volume's own checksums, so any line of its backups may give them.
    fn survey(&self) -> Result<Recent> {
        let Survey { lines, damaged } = Survey::of(&self.repository)?;
        let is_blank = lines.is_empty() && damaged.is_empty() && self.repository.id()?.is_none();
        ensure!(!is_blank, "there are no backups there; is their disk mounted?");
        let own = lines.iter().flat_map(Line::backups).filter(|(_, volume)| volume.id == self.volume);
        let backups = own.map(|(backup, volume)| (backup.name.clone(), volume.point, None)).collect();
        Ok(Recent { since: Instant::now(), backups, pack: Default::default(), damaged: HashSet::new() })
    }

    fn generations_of(&self, backup: &str) -> Result<Vec<Generation>> {
        let parts = match self.repository.finished(backup) {
            Err(error) if error.is::<DamagedObject>() => Vec::new(),
            manifest => manifest?.parts,
        };
        Ok(parts
            .into_iter()
            .filter(|part| part.volume == self.volume)
            .flat_map(|part| part.generations)
            .collect())
    }

    pub fn find(&self, extent: Extent) -> Result<Option<Bytes>> {
        let mut kept = self.recent.lock();
        let recent = kept.take().filter(|recent| recent.since.elapsed() < CACHE_LIFETIME);
        let Recent { backups, pack, damaged, .. } = kept.insert(recent.map_or_else(|| self.survey(), Ok)?);
        let mut tried = HashSet::new();
        for (backup, _, generations) in backups.iter_mut().filter(|it| predates(extent.address, it.1)) {
            let generations = match generations {
                Some(known) => known,
                None => generations.insert(self.generations_of(backup)?),
            };
            let Some((generation, index)) = locate(generations, extent) else { continue };
            let name =
                object_name(&generations[generation].backup, generations[generation].packs[index].number);
            if damaged.contains(&name) || !tried.insert(name.clone()) {
                continue;
            }
            if pack.0 != name {
                match self.repository.bucket.get(&name) {
                    Err(error) if error.is::<DamagedObject>() => {
                        damaged.insert(name);
                        continue;
                    }
                    content => *pack = (name, content?),
                }
            }
            let mut pieces = packs::pieces(&pack.1)?.into_iter().filter(|(it, _)| it.family == extent.family);
            if let Some(found) = pieces.find_map(|(piece, bytes)| cut_out(extent, piece, bytes)) {
                return Ok(Some(Bytes::copy_from_slice(found)));
            }
        }
        Ok(None)
    }
}
