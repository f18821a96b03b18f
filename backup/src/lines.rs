//! Sorts backups into lines of descent, and each line by the position of the volume's log. No clock has a say.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Error, Result};

use crate::repository::{Listed, Repository, VolumeIn};

/// All finished backups.
pub struct Survey {
    pub lines: Vec<Line>,
    /// Those whose manifests are damaged, and so could be of any line.
    pub damaged: Vec<(String, Error)>,
}

/// The backups of one copy of a volume, the latest first, each with the index of that volume in it. It is never empty.
pub struct Line(Vec<(Arc<Listed>, usize)>);

impl Line {
    pub fn latest(&self) -> (&Listed, &VolumeIn) {
        let (backup, index) = &self.0[0];
        (backup, &backup.volumes[*index])
    }

    pub fn backups(&self) -> impl Iterator<Item = (&Listed, &VolumeIn)> {
        self.0.iter().map(|(backup, index)| (&**backup, &backup.volumes[*index]))
    }
}

impl Survey {
    pub fn of(repository: &Repository) -> Result<Self> {
        let (mut lines, mut damaged) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for name in repository.names()?.into_iter().rev() {
            match repository.describe(&name)? {
                Ok(backup) => backup.volumes.iter().enumerate().for_each(|(index, volume)| {
                    lines
                        .entry((volume.id, volume.position.line))
                        .or_default()
                        .push((Arc::clone(&backup), index));
                }),
                // One that a prune has just removed is not damaged.
                Err(_) if !repository.names()?.contains(&name) => {}
                Err(error) => damaged.push((name, error)),
            }
        }
        let sorted = lines.into_values().map(|mut backups| {
            backups.sort_by_key(|(backup, index)| {
                let VolumeIn { point, position, .. } = &backup.volumes[*index];
                Reverse((point.log, position.number))
            });
            Line(backups)
        });
        Ok(Self { lines: sorted.collect(), damaged })
    }
}
