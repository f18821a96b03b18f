//! Transactions in doubt: their prepare records, and their locks.

use std::collections::BTreeSet;
use std::ops::{Bound, RangeBounds};

use helixfs_store::format::tables::*;
use helixfs_store::format::{EntryEdit, Key, OWNER_GRANT, PrepareRecord, RawKey, UnfinishedRecord, keys};
use helixfs_wire::{ObjectId, Participant, Result, Stage, TransactionId, Unfinished};

use super::draft::Draft;
use crate::commits::edits::named;
use crate::fs::forks;

const LOCK_TABLES: [u8; 3] = [LOCKED_OBJECTS, LOCKED_NAMES, ANCHORS];

pub fn pair_up(draft: &mut Draft<'_>) -> Result<()> {
    if draft.is_first_pass && may_have_lost_a_decision(draft) {
        draft.totals.decisions_lost_at =
            (draft.now.seconds as u32).max(draft.totals.decisions_lost_at.saturating_add(1));
    }
    draft.each(IN_DOUBT, |draft, key, UnfinishedRecord { record, .. }| {
        if !draft.has(&keys::prepare_record(record.id))? {
            draft.report(
                format!("this volume's part of the transaction {} is lost", record.id),
                "it stays undone here",
            );
            draft.set(key, None);
        }
        Ok(())
    })?;
    let mut prepared = 0;
    draft.each(PREPARE_RECORDS, |draft, key, prepare: PrepareRecord| {
        let Some(id) = TransactionId::from_bytes(&key.tail).filter(|id| is_possible(draft, *id, &prepare))
        else {
            draft.report("the prepare record of a transaction is invalid", "dropped it");
            return draft.discard(key);
        };
        prepared += 1;
        let mut was_whole = draft.has(&keys::in_doubt(Some(id)))?;
        if !was_whole {
            let stage = Stage::InDoubt(Participant { volume: id.first, address: None });
            let record = Unfinished { id, since: draft.now, by: OWNER_GRANT, stage };
            draft.put(keys::in_doubt(Some(id)), &UnfinishedRecord { record, account: OWNER_GRANT })?;
        }
        for lock in prepare.locks.into_iter().map(Key::from) {
            if !draft.has(&lock)? {
                was_whole = false;
                draft.put(lock, &id)?;
            }
        }
        if !was_whole {
            draft.report(format!("records of the transaction {id} are lost"), "made them again");
        }
        Ok(())
    })?;
    let mut is_wrong = std::mem::replace(&mut draft.timeline.prepared, prepared) != prepared;
    for table in LOCK_TABLES {
        is_wrong |= draft.remove_where(table, |draft, _, id| Ok(!draft.has(&keys::prepare_record(id))?))? > 0;
    }
    if is_wrong {
        draft.report_once(
            "there are locks of transactions that are not in doubt, or a wrong count of those",
            "corrected that",
        );
    }
    Ok(())
}

fn is_possible(draft: &Draft<'_>, id: TransactionId, prepare: &PrepareRecord) -> bool {
    let is_lock = |key: &RawKey| LOCK_TABLES.contains(&key.table) && is_well_formed(key, &id.to_bytes());
    prepare.locks.iter().all(is_lock)
        && prepare.snapshots.iter().all(|(_, epoch)| *epoch < draft.timeline.epoch)
}

fn may_have_lost_a_decision(draft: &Draft<'_>) -> bool {
    let (losses, first) = (draft.losses, RawKey::first_of(DECISIONS));
    let starts_among_them = |low: Bound<&RawKey>| matches!(low, Bound::Included(key) | Bound::Excluded(key) if key.table == DECISIONS);
    losses.may_be_stale()
        || losses.lacks_mark
        || losses.holes.iter().any(|hole| hole.contains(&first) || starts_among_them(hole.start_bound()))
}

/// A prepared transaction must still be able to commit, so its edits to what a repair has removed are dropped.
pub fn fit_prepare_records(draft: &mut Draft<'_>) -> Result<()> {
    draft.each(PREPARE_RECORDS, |draft, key, mut prepare: PrepareRecord| {
        let mut dropped = 0;
        for (tree, edits) in &mut prepare.edits {
            let index = draft.tree(*tree);
            if !forks::is_live(&index, *tree)? {
                continue;
            }
            let new =
                BTreeSet::from_iter(edits.objects.iter().filter(|edit| edit.is_new).map(|edit| edit.id));
            let is_there = |id: ObjectId| -> Result<bool> {
                Ok(new.contains(&id) || index.get(&keys::object(id))?.is_some())
            };
            let fits = |entry: &EntryEdit| -> Result<bool> {
                Ok(is_there(entry.directory)?
                    && entry.after.map_or(Ok(true), is_there)?
                    && named(&index, entry.directory, &entry.name)? == entry.before)
            };
            let mut fitting = edits.entries.iter().map(fits).collect::<Result<Vec<_>>>()?.into_iter();
            dropped += edits.entries.extract_if(.., |_| fitting.next() == Some(false)).count();
        }
        let Some(id) = TransactionId::from_bytes(&key.tail).filter(|_| dropped > 0) else { return Ok(()) };
        draft.report(
            format!("names that the transaction {id} is to change are lost: {dropped}"),
            "it will leave them alone",
        );
        draft.put(key.into(), &prepare)
    })
}
