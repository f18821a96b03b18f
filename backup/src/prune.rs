//! Removes old backups, and the objects that no other needs. Backups may run meanwhile.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::num::NonZeroUsize;
use std::path::Path;

use anyhow::{Context, Result};

use crate::envelope::DamagedObject;
use crate::limits;
use crate::lines::Survey;
use crate::location::Location;
use crate::manifest::{DAMAGE_SUFFIX, DATA, FINISHED, Part, UNFINISHED};
use crate::repository::{Entry, Repository, is_name};

pub struct Pruned {
    pub removed: Vec<String>,
    pub freed_bytes: u64,
}

/// Keeps the latest `keep` backups of each line. With `only`, it prunes just the lines that this backup is in.
pub fn prune(repository: &Repository, keep: NonZeroUsize, only: Option<&str>) -> Result<Pruned> {
    delete(repository, || {
        let Survey { lines, damaged } = Survey::of(repository)?;
        if let Some((name, error)) = damaged.into_iter().next() {
            return Err(error.context(unreadable(&name)));
        }
        let mut surplus = HashMap::<&str, bool>::new();
        for line in &lines {
            let is_pruned = only.is_none_or(|only| line.backups().any(|(backup, _)| backup.name == only));
            for (later, (backup, _)) in line.backups().enumerate() {
                *surplus.entry(&backup.name).or_insert(true) &= is_pruned && later >= keep.get();
            }
        }
        // A line that a clone has displaced makes up its number from the backups that the two share.
        for line in &lines {
            let Some((parent, last)) = line.latest().1.position.parent else { continue };
            let earlier = lines.iter().flat_map(|other| other.backups());
            let shared = earlier.filter(|(_, it)| it.position.line == parent && it.position.number <= last);
            let lacking = keep.get().saturating_sub(line.backups().count());
            surplus.extend(shared.take(lacking).map(|(backup, _)| (&*backup.name, false)));
        }
        Ok(surplus
            .into_iter()
            .filter(|(_, is_surplus)| *is_surplus)
            .map(|(name, _)| name.to_owned())
            .collect())
    })
}

/// Removes these backups, even if they are the last of their lines, or damaged.
pub fn remove(repository: &Repository, names: &[String]) -> Result<Pruned> {
    delete(repository, || Ok(names.iter().cloned().collect()))
}

fn delete(repository: &Repository, choose: impl FnOnce() -> Result<HashSet<String>>) -> Result<Pruned> {
    let bucket = &repository.bucket;
    // List first, so that whatever is stored later stays.
    let (stored, chosen) = (bucket.list(DATA)?, choose()?);
    let old =
        Vec::from_iter(repository.entries(FINISHED)?.into_iter().filter(|it| chosen.contains(&it.name)));
    let is_given_up =
        |entry: &Entry| entry.modified.elapsed().is_ok_and(|age| age > limits::UNFINISHED_LIFETIME);
    let given_up = Vec::from_iter(repository.entries(UNFINISHED)?.into_iter().filter(is_given_up));
    // A manifest of a later format stops the prune here, before anything is deleted.
    given_up.iter().try_for_each(|entry| parts_of(repository, entry).map(drop))?;
    repository.delete(&[&old[..], &given_up].concat())?;

    // Read in this order, as a backup's finished manifest appears before its unfinished one goes.
    let (mut needed, mut running) = (HashSet::new(), HashSet::new());
    for folder in [UNFINISHED, FINISHED] {
        for entry in repository.entries(folder)? {
            needed.extend(parts_of(repository, &entry)?.iter().flat_map(Part::objects));
            running.extend((folder == UNFINISHED).then_some(entry.name));
        }
    }
    let is_ended = |backup: &str| is_name(backup) && !running.contains(backup);
    let unneeded = stored.iter().filter(|it| {
        !needed.contains(it.name.trim_end_matches(DAMAGE_SUFFIX))
            && it.name.split('/').nth(1).is_some_and(is_ended)
    });
    bucket.delete(unneeded.clone().map(|object| object.name.clone()))?;
    if let Location::Folder(folder) = &repository.location {
        let backups = stored.iter().filter_map(|object| object.name.split('/').nth(1));
        for backup in HashSet::<&str>::from_iter(backups.filter(|backup| is_ended(backup))) {
            remove_leftovers(&folder.join(DATA).join(backup));
        }
    }
    let removed = old.into_iter().map(|entry| entry.name).collect();
    Ok(Pruned { removed, freed_bytes: unneeded.map(|object| object.bytes).sum() })
}

fn unreadable(name: &str) -> String {
    format!(
        "cannot tell which objects the backup {name} needs; if it is damaged, run `helixfs backup remove {name}`"
    )
}

fn parts_of(repository: &Repository, entry: &Entry) -> Result<Vec<Part>> {
    match repository.read(&entry.object()) {
        Err(error) if entry.folder == UNFINISHED && error.is::<DamagedObject>() => Ok(Vec::new()),
        manifest => Ok(manifest.with_context(|| unreadable(&entry.name))?.parts),
    }
}

/// A write that was cut short leaves a file that is no object. Failing to remove it, or an empty folder, does no harm.
fn remove_leftovers(folder: &Path) {
    let files = fs::read_dir(folder).into_iter().flatten().flatten();
    let partial = files.filter(|file| file.file_name().as_encoded_bytes().contains(&b'#'));
    partial.for_each(|file| drop(fs::remove_file(file.path())));
    let _ = fs::remove_dir(folder);
}
