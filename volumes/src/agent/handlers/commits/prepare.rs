//! Prepares a transaction: tries its steps, takes them back, and stores and locks what they changed. Applying that later
//! needs no capability and cannot be refused.

use std::collections::BTreeMap;

use helixfs_store::format::{PrepareRecord, RawKey, Tree, Version, keys};
use helixfs_store::{Transaction, history};
use helixfs_wire::op::Step;
use helixfs_wire::{Error, GrantId, Outcome, Result, Unfinished};

use super::{merge, restores, steps};
use crate::access::suspension::Regained;
use crate::access::{Event, snapshots};
use crate::agent::request::{Call, entries};
use crate::commits::edits::Image;
use crate::commits::in_doubt::Locker;
use crate::commits::{in_doubt, unfinished};
use crate::fs::{content, forks};

pub fn make(
    call: Call<'_>,
    transaction: &mut Transaction<'_>,
    record: &Unfinished,
    steps: &[Step],
) -> Result<()> {
    if transaction.get(&keys::in_doubt(Some(record.id)))?.is_some() {
        return Err(Error::Exists);
    }
    in_doubt::require_tree(transaction, Tree::Live)?;
    steps::take(call, transaction, steps)?;
    let mut images = Vec::new();
    for (tree, changed) in changed_trees(transaction)? {
        images.push((tree, Image::take(&transaction.of(tree), &changed)?));
    }
    call.roll_back(transaction);

    let (mut prepare, mut locker) =
        (PrepareRecord::default(), Locker { holder: record.id, taken: Vec::new() });
    for (tree, image) in images {
        let edits = image.edits_since(&transaction.of(tree))?;
        transaction.within(tree, |transaction| locker.lock_edits(transaction, &edits))?;
        edits.contents().try_for_each(|content| content::share(transaction, content).map(drop))?;
        prepare.edits.extend((!edits.is_empty()).then_some((tree, edits)));
    }
    for step in steps {
        match step {
            Step::Merge { fork, .. } => {
                locker.lock_tree(transaction, transaction.require(&keys::grant(*fork))?.tree)?;
                prepare.merged_forks.push(*fork);
            }
            Step::Snapshot { name, .. } => {
                locker.lock_tree(transaction, Tree::Live)?;
                prepare.snapshots.push((name.clone(), snapshots::prepare(transaction, name)?));
            }
            Step::Restore { restore, .. } => {
                locker.lock_tree(transaction, Tree::Live)?;
                locker.lock_every_object(transaction)?;
                prepare.restore = Some(restore.clone());
            }
            Step::Instance(_) | Step::Edit { .. } => {}
        }
    }
    // A participant that only reads stores no prepare record, and so cannot hold anything up.
    if prepare.edits.is_empty() && locker.taken.is_empty() {
        return Ok(());
    }
    transaction.change_timeline(|timeline| timeline.prepared = timeline.prepared.saturating_add(1))?;
    transaction.put(keys::prepare_record(record.id), &PrepareRecord { locks: locker.taken, ..prepare })?;
    unfinished::add(transaction, keys::in_doubt(Some(record.id)), record.clone())
}

/// A fork that the steps have merged is left out, as it is gone.
fn changed_trees(transaction: &Transaction<'_>) -> Result<Vec<(Tree, Vec<RawKey>)>> {
    let mut by_version = BTreeMap::<_, Vec<_>>::new();
    for key in
        transaction.changed_keys().into_iter().filter(|key| key.is_of_tree() && key.version != Version::PAST)
    {
        by_version.entry(key.version).or_default().push(key.as_live());
    }
    let mut trees = Vec::new();
    for (version, changed) in by_version {
        let tree = match version {
            Version::LIVE => Some(Tree::Live),
            Version(fork) => transaction.get(&keys::grant(GrantId(fork)))?.map(|grant| grant.tree),
        };
        trees.extend(tree.map(|tree| (tree, changed)));
    }
    Ok(trees)
}

/// Commits or aborts a transaction that is in doubt. `regained` is from [`restores::regained_by`].
pub fn settle(
    call: Call<'_>,
    transaction: &mut Transaction<'_>,
    record: &Unfinished,
    outcome: Outcome,
    regained: Option<&Regained>,
) -> Result<()> {
    let PrepareRecord { edits, merged_forks, snapshots, locks, restore } =
        transaction.require(&keys::prepare_record(record.id))?;
    in_doubt::unlock(transaction, locks)?;
    transaction.remove(keys::prepare_record(record.id))?;
    unfinished::remove(transaction, keys::in_doubt(Some(record.id)))?;
    transaction.change_timeline(|timeline| timeline.prepared = timeline.prepared.saturating_sub(1))?;
    for (tree, edits) in edits {
        if outcome == Outcome::Commit && forks::is_live(transaction, tree)? {
            let stuck = transaction
                .within(tree, |transaction| entries::apply(transaction, call, record.by, &edits))?;
            stuck.map_or(Ok(()), |_| {
                Err(Error::Damaged("a prepared move would put a folder inside itself".into()))
            })?;
        }
        edits.contents().try_for_each(|content| content::discard(transaction, content))?;
    }
    for fork in merged_forks.into_iter().filter(|_| outcome == Outcome::Commit) {
        merge::end_merged(transaction, call, record.by, fork)?;
    }
    for (name, epoch) in snapshots {
        match outcome {
            Outcome::Commit => {
                snapshots::create(transaction, epoch, &name, record.since)?;
                call.audit(Event::Snapshot { by: record.by, name });
            }
            Outcome::Abort => history::unpin(transaction, epoch)?,
        }
    }
    match restore.zip(regained) {
        Some((restore, regained)) => restores::apply(call, transaction, record.by, &restore, regained),
        None => Ok(()),
    }
}
