//! The step that publishes a fork.

use helixfs_store::format::{Edits, Grant, Tree};
use helixfs_store::{Index, Transaction};
use helixfs_wire::limits::LISTING_PAGE;
use helixfs_wire::{Access, Conflicts, Error, GrantId, Mode, Name, ObjectId, PlainName, Refusal, Result};

use crate::access::{Event, Gauges, grants};
use crate::agent::handlers::access::forks::{COMPARED_TABLES, origin};
use crate::agent::request::{Call, Scope, conflicts, entries};
use crate::commits::edits::Image;
use crate::commits::{edits, in_doubt};
use crate::fs::{Inode, directories, forks};
use crate::limits;

/// Makes the fork's changes in the live tree, and ends the fork.
pub fn merge(transaction: &mut Transaction<'_>, scope: &Scope<'_>, id: GrantId) -> Result<()> {
    if scope.view.tree() != Tree::Live {
        return Err(Error::invalid(
            "a commit takes the rights on the original, and not a token for the fork",
        ));
    }
    // A fork has no right that its ancestors lack.
    let lineage = scope.descendant(transaction, id)?;
    let (grant, (name, base)) = (lineage.grant(), origin(lineage.grant())?);
    if lineage.has_expired() {
        return Err(Refusal::Expired.into());
    }
    if !lineage.is_rooted(transaction)? {
        return Err(Error::Stale);
    }
    in_doubt::require_tree(transaction, grant.tree)?;
    in_doubt::require_none_below(&transaction.of(grant.tree), grant.root)?;
    let edits = edits_of(transaction, id, grant, base)?;
    in_doubt::require_edits(transaction, &edits)?;

    let conflict = |index: &Index<'_>, found: Vec<_>| {
        report([&index.of(grant.tree), &index.of(base)], name, grant.root, found)
            .map_or_else(|fault| fault, |found| Error::Conflict(found.into()))
    };
    match edits::conflicts(transaction, &transaction.of(base), grant.root, &edits)? {
        found if found.is_empty() => {}
        found => return Err(conflict(transaction, found)),
    }
    require_unlocked(transaction, scope, &edits)?;
    if let Some(entry) = entries::apply(transaction, scope.call, scope.giver(), &edits)? {
        return Err(conflict(transaction, vec![(entry.directory, Some(&entry.name))]));
    }
    // As a write through the maker's grant would, this makes each file count in its quotas.
    let gauges = Gauges::read(transaction, &lineage)?;
    for edit in &edits.objects {
        if let Some(mut file) = Inode::find(transaction, edit.id)?.filter(|file| file.names > 1) {
            gauges.bring_in(transaction, &mut file)?;
            file.save(transaction)?;
        }
    }
    end_merged(transaction, scope.call, scope.giver(), id)
}

/// The fork may be gone already, if its makers dropped it while its commit was in doubt.
pub fn end_merged(
    transaction: &mut Transaction<'_>,
    call: Call<'_>,
    by: GrantId,
    grant: GrantId,
) -> Result<()> {
    call.audit(Event::ForkCommitted { by, grant });
    grants::revoke_if_present(transaction, grant).map(drop)
}

fn edits_of(live: &Index<'_>, id: GrantId, fork: &Grant, base: Tree) -> Result<Edits> {
    let changed = forks::changed_keys(live, id, &COMPARED_TABLES, None, limits::MERGED_RECORDS + 1)?;
    if changed.len() > limits::MERGED_RECORDS {
        let most = limits::MERGED_RECORDS / 2;
        return Err(Error::TooMany(format!("changes for one commit, which takes about {most} new files")));
    }
    let mut edits = Image::take(&live.of(fork.tree), &changed)?.edits_since(&live.of(base))?;
    // Times never conflict. They are left out for what has left the folder, and for a file that has been changed there.
    let is_within = |inode| directories::is_within(live, &inode, fork.root);
    let base = &live.of(base);
    for edit in std::mem::take(&mut edits.objects) {
        let is_only_touched = Inode::find(base, edit.id)?.is_some_and(|old| old.names > 0)
            && !edits::differs(&live.of(fork.tree), base, edit.id)?;
        let gives_way = is_only_touched
            && (edits::differs(live, base, edit.id)?
                || !Inode::find(live, edit.id)?.map_or(Ok(false), is_within)?);
        edits.objects.extend((!gives_way).then_some(edit));
    }
    for touch in std::mem::take(&mut edits.touches) {
        edits
            .touches
            .extend(Inode::find(live, touch.directory)?.map_or(Ok(true), is_within)?.then_some(touch));
    }
    Ok(edits)
}

/// The merge changes each object as an instance in mode WO would.
fn require_unlocked(index: &Index<'_>, scope: &Scope<'_>, edits: &Edits) -> Result<()> {
    let directories = edits.entries.iter().map(|entry| entry.directory);
    let changed = edits.objects.iter().map(|edit| edit.id);
    for id in directories.chain(changed.clone()).chain(edits.removed.iter().copied()) {
        scope.act_on(index.tree.locate(id), Mode::WriteOriginal)?;
    }
    changed.map(|id| index.tree.locate(id)).try_for_each(|file| {
        conflicts::require_unlocked(scope.call, file)?;
        conflicts::require_undenied(scope.call, file, Access::WRITE)
    })
}

fn report(
    trees: [&Index<'_>; 2],
    fork: &PlainName,
    root: ObjectId,
    found: Vec<(ObjectId, Option<&Name>)>,
) -> Result<Conflicts> {
    let (mut paths, mut path_bytes, mut left_out) = (Vec::new(), 0, 0);
    for (id, name) in found {
        if paths.len() == LISTING_PAGE || path_bytes > limits::PAGE_PATH_BYTES {
            left_out += 1;
        } else if let Some(path) = edits::path_of(trees, root, id, name)? {
            path_bytes += path.len();
            paths.push(path);
        }
    }
    paths.sort();
    paths.dedup();
    Ok(Conflicts { fork: fork.clone(), paths, left_out, non_exhaustive: () })
}
