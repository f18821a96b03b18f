//! Snapshots, and the records that are kept for them and for forks.

use std::collections::BTreeSet;

use helixfs_store::format::tables::*;
use helixfs_store::format::{Epoch, Grant, PrepareRecord, RawKey, Snapshot, Snapshots, Tree, Version, keys};
use helixfs_store::history::pin_before;
use helixfs_store::index::versions::Slot;
use helixfs_store::{Index, Until};
use helixfs_wire::{ObjectId, PlainName, Result};

use super::draft::Draft;

pub fn examine(draft: &mut Draft<'_>) -> Result<()> {
    if draft.is_first_pass {
        recover_snapshots(draft)?;
    }
    list_snapshots(draft)?;
    list_superseded(draft)
}

/// A snapshot whose own record is lost is recovered from the record of its name, or else from its pin.
fn recover_snapshots(draft: &mut Draft<'_>) -> Result<()> {
    let mut explained = BTreeSet::from_iter(draft.timeline.rewind.iter().flat_map(|rewind| rewind.pins()));
    draft.read(GRANTS, |_, grant: Grant| {
        explained.extend(if let Tree::Fork { base, .. } = grant.tree { Some(base) } else { None })
    })?;
    draft.read(PREPARE_RECORDS, |_, prepare: PrepareRecord| {
        explained.extend(prepare.snapshots.iter().map(|it| it.1))
    })?;
    let recover = |draft: &mut Draft<'_>, epoch: Epoch, name: &str| {
        let (Ok(name), false) = (name.parse::<PlainName>(), draft.has(&keys::snapshot(epoch))?) else {
            return Ok(());
        };
        draft.report(
            "the record of a snapshot, or of a fork, is lost",
            format!("kept what it held as the snapshot `{name}`"),
        );
        draft.put(keys::snapshot(epoch), &Snapshot { name, created: draft.now, last_grant: Some(0) })
    };
    draft.each(SNAPSHOT_NAMES, |draft, key, epoch: Epoch| {
        let is_possible = epoch < draft.timeline.epoch;
        if is_possible { recover(draft, epoch, &String::from_utf8_lossy(&key.tail)) } else { Ok(()) }
    })?;
    draft.each(PINS, |draft, key, _: u64| {
        let epoch = Epoch(!key.id);
        let name = format!("recovered-{}", epoch.0);
        if explained.contains(&epoch) { Ok(()) } else { recover(draft, epoch, &name) }
    })
}

fn list_snapshots(draft: &mut Draft<'_>) -> Result<()> {
    let misnamed = draft.remove_where(SNAPSHOT_NAMES, |draft, key, epoch| {
        Ok(draft.get(&keys::snapshot(epoch))?.is_none_or(|it| it.name.as_str().as_bytes() != &key.tail[..]))
    })?;
    let (mut count, mut is_wrong) = (0, misnamed > 0);
    draft.each(SNAPSHOTS, |draft, key, mut snapshot: Snapshot| {
        let (epoch, named) =
            (Epoch(key.id), |snapshot: &Snapshot| keys::snapshot_named(snapshot.name.as_str().as_bytes()));
        count += 1;
        match draft.get(&named(&snapshot))? {
            Some(listed) if listed == epoch => return Ok(()),
            Some(_) => {
                let name = format!("recovered-{}", epoch.0).parse()?;
                draft.report(
                    format!("two snapshots are named `{}`", snapshot.name),
                    format!("named one `{name}`"),
                );
                snapshot.name = name;
                draft.put(key.into(), &snapshot)?;
            }
            None => is_wrong = true,
        }
        draft.put(named(&snapshot), &epoch)
    })?;
    let counted = draft.get(&keys::snapshots())?.unwrap_or_default().count;
    draft.report_count("snapshots whose records are lost", counted.saturating_sub(count), "gave them up");
    if is_wrong || counted != count {
        draft.put(keys::snapshots(), &Snapshots { count, changed: draft.now })?;
        draft.report_once("the list of snapshots is wrong", "made it again");
    }
    Ok(())
}

fn list_superseded(draft: &mut Draft<'_>) -> Result<()> {
    let mut wrong = draft.remove_where(SUPERSEDED, |draft, key, _: Epoch| {
        let live =
            RawKey::decode(&key.tail).filter(|live| live.is_of_tree() && live.version == Version::LIVE);
        let is_kept = |live: &RawKey| draft.has::<()>(&live.superseded_in(Epoch(key.id)).into());
        let is_missing = !live.as_ref().map_or(Ok(false), is_kept)?;
        draft.touched.extend(live.filter(|_| is_missing).map(|live| ObjectId(live.id)));
        Ok(is_missing)
    })?;
    for table in TREE_TABLES {
        draft.each_from(table, Version::PAST, |draft, key, value| {
            let (Some(until), born) = (key.superseded_at(), Slot::decode(&value)?.born) else {
                return Ok(());
            };
            let listed = keys::superseded(until, &key.as_live());
            if draft.get(&listed)? != Some(born) {
                wrong += 1;
                draft.put(listed, &born)?;
            }
            if is_forgotten(&draft.tree(Tree::Live), born, until)? {
                wrong += 1;
                draft.put(keys::unpinned(Epoch(until.0 - 1)), &())?;
            }
            Ok(())
        })?;
    }
    draft.report_count("records of the past that are listed wrongly", wrong, "corrected the list");
    Ok(())
}

/// Whether no pinned epoch has a record of the past, and no pruning that is due will get to it.
fn is_forgotten(index: &Index<'_>, born: Epoch, until: Epoch) -> Result<bool> {
    let pin = pin_before(index, until)?;
    Ok(pin.is_none_or(|pin| pin < born)
        && index.scan(&keys::unpinned(pin.unwrap_or_default()), Until::Id(until.0 - 1), 1)?.is_empty())
}
