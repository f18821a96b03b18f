//! Goes through the live tree, each snapshot and each fork. All but the live one are looked at only where
//! they differ from another.

use std::collections::BTreeSet;
use std::ops::RangeBounds;

use helixfs_store::format::tables::*;
use helixfs_store::format::{Epoch, Grant, ROOT, RawKey, Tree, Version, keys};
use helixfs_store::index::salvaged_pages::{runs, sole_key};
use helixfs_store::index::versions::Slot;
use helixfs_wire::{ObjectId, Result, Role};

use super::draft::Draft;
use super::queries::{Suspects, places};
use super::{names, objects, rebuild, usage_records};

/// A lost record of a layer must count as missing, and not as the one beneath it.
pub fn hide_what_shows_through(draft: &mut Draft<'_>) -> Result<()> {
    let is_layered = |key: &RawKey| match key.version {
        Version::LIVE => draft.timeline.rewind.is_some(),
        version => version != Version::PAST,
    };
    let lost = draft.losses.holes.iter().filter_map(sole_key).filter(|key| key.is_of_tree());
    for (key, is_layered) in Vec::from_iter(lost.map(|key| (key, is_layered(key)))) {
        draft.touched.insert(ObjectId(key.id));
        // A change since the checkpoint may have taken its place.
        if is_layered && !draft.tree(Tree::Live).records().is_changed(key) {
            draft.store(key.clone(), draft.timeline.epoch, None)?;
        }
    }
    hide_what_is_being_restored(draft)
}

/// A fork that has lost a run of records ends. The live tree cannot, so each key in the run counts as lost.
fn hide_what_is_being_restored(draft: &mut Draft<'_>) -> Result<()> {
    let runs = Vec::from_iter(runs(&draft.losses.holes));
    if draft.timeline.rewind.is_none() || runs.is_empty() {
        return Ok(());
    }
    for table in TREE_TABLES {
        draft.each_from(table, Version::PAST, |draft, past, _| {
            let (key, live) = (past.as_live(), draft.tree(Tree::Live));
            let is_lost = runs.iter().any(|run| run.contains(&key))
                && !live.records().is_changed(&key)
                && Slot::read(live.records(), &key)?.is_none();
            if is_lost { draft.store(key, draft.timeline.epoch, None) } else { Ok(()) }
        })?;
    }
    Ok(())
}

pub fn examine(draft: &mut Draft<'_>) -> Result<()> {
    let live = if draft.is_first_pass { Suspects::All } else { Suspects::Some(draft.touched.clone()) };
    examine_one(draft, Tree::Live, &live)?;

    // The pins come latest first.
    let mut later = None;
    draft.each(PINS, |draft, key, _: u64| {
        let (epoch, mut suspects) = (Epoch(!key.id), draft.touched.clone());
        let until = later.replace(epoch);
        if draft.is_first_pass {
            let in_range =
                move |key: &RawKey| key.table == SUPERSEDED && until.is_none_or(|until| key.id <= until.0);
            draft.each_stored(keys::superseded_from(epoch.next(), None).raw, in_range, |_, key, _| {
                suspects.extend(RawKey::decode(&key.tail).map(|live| ObjectId(live.id)));
                Ok(())
            })?;
        }
        examine_beside(draft, Tree::Past(epoch), until.map_or(Tree::Live, Tree::Past), suspects)
    })?;

    draft.each(GRANTS, |draft, _, grant: Grant| {
        let (Role::Fork(_), Tree::Fork { base, .. }) = (grant.role, grant.tree) else { return Ok(()) };
        let mut suspects = draft.touched.clone();
        for &table in if draft.is_first_pass { &TREE_TABLES[..] } else { &[] } {
            draft.each_in(table, grant.tree.version(), |_, key, _| {
                Ok(_ = suspects.insert(ObjectId(key.id)))
            })?;
        }
        examine_beside(draft, grant.tree, Tree::Past(base), suspects)
    })
}

/// An object that `tree` lacks may still have its names there, in folders that do not differ from `other`'s.
fn examine_beside(
    draft: &mut Draft<'_>,
    tree: Tree,
    other: Tree,
    mut suspects: BTreeSet<ObjectId>,
) -> Result<()> {
    for id in suspects.clone() {
        if let (None, Some(object)) = (draft.object(tree, id)?, draft.object(other, id)?) {
            suspects.extend(places(draft, other, id, &object)?.iter().map(|place| place.directory));
        }
    }
    examine_one(draft, tree, &Suspects::Some(suspects))
}

fn examine_one(draft: &mut Draft<'_>, tree: Tree, suspects: &Suspects) -> Result<()> {
    if draft.object(tree, ROOT)?.is_none_or(|root| !root.is_directory()) {
        rebuild::directory(draft, tree, ROOT, None)?;
    }
    suspects.each(draft, tree, LISTED, names::examine_listed)?;
    suspects.each(draft, tree, ENTRIES, names::examine_entries)?;
    let remnants: &[u8] = match suspects {
        Suspects::All => &[LISTED, XATTRS, OTHER_PARENTS, USAGE_RECORDS],
        Suspects::Some(_) => &[LISTED],
    };
    remnants.iter().try_for_each(|table| suspects.each(draft, tree, *table, objects::examine_remnants))?;
    suspects.each(draft, tree, OBJECTS, objects::examine)?;
    usage_records::examine(draft, tree, suspects)
}
