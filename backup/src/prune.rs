//! Removes old backups, and the objects that no other needs. Backups may run meanwhile.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::num::NonZeroUsize;
use std::path::Path;

use anyhow::{Context, Result};
use helixfs_wire::VolumeId;

use crate::envelope::DamagedObject;
use crate::limits;
use crate::location::Location;
use crate::manifest::{DATA, FINISHED, Part, UNFINISHED};
use crate::repository::{Entry, Repository, is_name};

pub struct Pruned {
    pub removed: Vec<String>,
    pub freed_bytes: u64,
}

/// Keeps the newest `keep` backups of each volume. With `only`, it keeps all that have any other volume too.
pub fn prune(repository: &Repository, keep: NonZeroUsize, only: Option<&[VolumeId]>) -> Result<Pruned> {
    let bucket = &repository.bucket;
    // List first, so that whatever is stored later stays.
    let stored = bucket.list(DATA)?;
    let old = surplus(repository, keep, only)?;
    let is_given_up =
        |entry: &Entry| entry.modified.elapsed().is_ok_and(|age| age > limits::UNFINISHED_LIFETIME);
    let given_up = Vec::from_iter(repository.entries(UNFINISHED)?.into_iter().filter(is_given_up));
    // A manifest of a later format stops the prune here, before anything is deleted.
    given_up.iter().try_for_each(|entry| parts_of(repository, entry).map(drop))?;
    bucket.delete(old.iter().cloned().chain(given_up).map(|entry| entry.object()))?;

    // Read in this order, as a backup's finished manifest appears before its unfinished one goes.
    let (mut needed, mut running) = (HashSet::new(), HashSet::new());
    for folder in [UNFINISHED, FINISHED] {
        for entry in repository.entries(folder)? {
            needed.extend(parts_of(repository, &entry)?.iter().flat_map(Part::objects));
            running.extend((folder == UNFINISHED).then_some(entry.name));
        }
    }
    let is_ended = |backup: &str| is_name(backup) && !running.contains(backup);
    let unneeded = stored
        .iter()
        .filter(|it| !needed.contains(&it.name) && it.name.split('/').nth(1).is_some_and(is_ended));
    bucket.delete(unneeded.clone().map(|object| object.name.clone()))?;
    if let Location::Folder(folder) = &repository.location {
        let backups = stored.iter().filter_map(|object| object.name.split('/').nth(1));
        for backup in HashSet::<&str>::from_iter(backups.filter(|backup| is_ended(backup))) {
            remove_leftovers(&folder.join(DATA).join(backup));
        }
    }
    let removed = old.into_iter().rev().map(|entry| entry.name).collect();
    Ok(Pruned { removed, freed_bytes: unneeded.map(|object| object.bytes).sum() })
}

fn parts_of(repository: &Repository, entry: &Entry) -> Result<Vec<Part>> {
    let (name, object) = (&entry.name, entry.object());
    let unreadable =
        || format!("cannot tell which objects the backup {name} needs; if it is damaged, delete {object}");
    match repository.read(&object) {
        Err(error) if entry.folder == UNFINISHED && error.is::<DamagedObject>() => Ok(Vec::new()),
        manifest => Ok(manifest.with_context(unreadable)?.parts),
    }
}

/// The backups to remove, newest first.
fn surplus(repository: &Repository, keep: NonZeroUsize, only: Option<&[VolumeId]>) -> Result<Vec<Entry>> {
    let (mut newer, mut surplus) = (HashMap::<VolumeId, usize>::new(), Vec::new());
    for entry in repository.entries(FINISHED)?.into_iter().rev() {
        let mut is_kept = false;
        for Part { volume, .. } in parts_of(repository, &entry)? {
            let count = newer.entry(volume).or_default();
            *count += 1;
            is_kept |= *count <= keep.get() || only.is_some_and(|only| !only.contains(&volume));
        }
        surplus.extend((!is_kept).then_some(entry));
    }
    Ok(surplus)
}

/// A write that was cut short leaves a file that is no object. Failing to remove it, or an empty folder, does no harm.
fn remove_leftovers(folder: &Path) {
    let files = fs::read_dir(folder).into_iter().flatten().flatten();
    let partial = files.filter(|file| file.file_name().as_encoded_bytes().contains(&b'#'));
    partial.for_each(|file| drop(fs::remove_file(file.path())));
    let _ = fs::remove_dir(folder);
}
