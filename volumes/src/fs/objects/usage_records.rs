//! What lies below each directory, kept up to date by every change.
//!
//! A quota is then one comparison, can be put on any folder at any time, and survives the move of a whole tree. A usage
//! record has its own pointer to its parent's, because it outlives its directory while an unlinked object still counts in
//! it.

use helixfs_store::format::{UsageRecord, keys};
use helixfs_store::{Index, Transaction};
use helixfs_wire::{Error, ObjectId, Result, Usage};

use crate::limits::CONTAINMENT_STEPS;

pub fn usage_below(index: &Index<'_>, directory: ObjectId) -> Result<Usage> {
    Ok(index.require(&keys::usage_record(directory))?.usage)
}

/// Whether what counts in `directory` counts in `top` too.
pub fn counts_in(index: &Index<'_>, directory: Option<ObjectId>, top: ObjectId) -> Result<bool> {
    let mut next = directory;
    for _ in 0..CONTAINMENT_STEPS {
        let Some(directory) = next.filter(|directory| *directory != top) else { return Ok(next.is_some()) };
        next = index.require(&keys::usage_record(directory))?.parent;
    }
    Ok(false)
}

/// How many directories are above this one.
pub fn depth(index: &Index<'_>, directory: ObjectId) -> Result<usize> {
    let mut next = directory;
    for depth in 0..CONTAINMENT_STEPS {
        let Some(parent) = index.require(&keys::usage_record(next))?.parent else { return Ok(depth) };
        next = parent;
    }
    Ok(CONTAINMENT_STEPS)
}

/// Changes the usage of `directory` and of all above it.
pub fn adjust(
    transaction: &mut Transaction<'_>,
    directory: Option<ObjectId>,
    added: Usage,
    taken: Usage,
) -> Result<()> {
    change_upwards(transaction, directory, |record, _| record.usage = (record.usage + added).less(taken))
        .map(drop)
}

/// As [`adjust`], for an object that comes into `directory` with so many levels below it. Returns how many levels there
/// then are from the root to the lowest of those.
pub fn enter(
    transaction: &mut Transaction<'_>,
    directory: Option<ObjectId>,
    added: Usage,
    below: u32,
) -> Result<u32> {
    let enter = |record: &mut UsageRecord, level: u32| {
        (record.usage, record.height) =
            (record.usage + added, record.height.max(below.saturating_add(level)));
    };
    change_upwards(transaction, directory, enter).map(|levels| levels.saturating_add(below))
}

/// Returns how many directories there were.
fn change_upwards(
    transaction: &mut Transaction<'_>,
    mut next: Option<ObjectId>,
    change: impl Fn(&mut UsageRecord, u32),
) -> Result<u32> {
    for levels in 0..CONTAINMENT_STEPS as u32 {
        let Some(directory) = next else { return Ok(levels) };
        let mut record = transaction.require(&keys::usage_record(directory))?;
        next = record.parent;
        change(&mut record, levels + 1);
        // Each level takes an object, so the bound falls as a tree is removed.
        record.height = record.height.min(record.usage.objects.try_into().unwrap_or(u32::MAX));
        store(transaction, directory, record)?;
    }
    Err(Error::NameTooLong)
}

/// How many levels there are at most below a directory.
pub fn height(index: &Index<'_>, directory: ObjectId) -> Result<u32> {
    Ok(index.require(&keys::usage_record(directory))?.height)
}

/// Starts a directory's usage record, or gives it another parent. Returns the record.
pub fn place(
    transaction: &mut Transaction<'_>,
    directory: ObjectId,
    parent: Option<ObjectId>,
) -> Result<UsageRecord> {
    let record = transaction.get_or_default(&keys::usage_record(directory))?;
    store(transaction, directory, UsageRecord { parent, ..record }).map(|()| record)
}

pub fn update(
    transaction: &mut Transaction<'_>,
    id: ObjectId,
    edit: impl Fn(&mut UsageRecord),
) -> Result<()> {
    let mut record = transaction.require(&keys::usage_record(id))?;
    edit(&mut record);
    store(transaction, id, record)
}

fn store(transaction: &mut Transaction<'_>, directory: ObjectId, record: UsageRecord) -> Result<()> {
    if record.retired && record.usage.objects == 0 {
        return transaction.remove(keys::usage_record(directory));
    }
    transaction.put(keys::usage_record(directory), &record)
}
