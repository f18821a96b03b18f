//! The first look at every record. It drops what does not decode, and sees that no number will be given twice.

use helixfs_protocol::{Result, Stamp};

use super::draft::Draft;
use crate::format::tables::*;
use crate::format::{Epoch, LOST_FOUND, RawKey, Totals, Version, keys};
use crate::index::remains::sole_key;
use crate::index::versions::Slot;
use crate::limits;

/// More objects, grants or nodes than the log since a checkpoint can have made.
const UNSEEN: u64 = 2 * limits::CHECKPOINT_LOG_BYTES / 64;

pub fn restore(draft: &mut Draft<'_>) -> Result<()> {
    report_losses(draft);
    let (mut seen, mut epoch, mut dropped) = (Totals::default(), Epoch(0), 0);
    draft.each_stored(
        RawKey::first_of(0),
        |_| true,
        |draft, key, value| {
            if !is_well_formed(&key, &value) {
                dropped += 1;
                draft.set(key, None);
                return Ok(());
            }
            let (highest, number) = match key.table {
                NODES => (&mut seen.last_node, key.id.max(key.number(0))),
                GARBAGE => (&mut seen.last_node, key.id),
                GRANTS | ENDED_FORKS => (&mut seen.last_grant, key.id),
                PINS => (&mut epoch.0, (!key.id).saturating_add(1)),
                SNAPSHOTS => (&mut epoch.0, key.id.saturating_add(1)),
                _ if key.is_of_tree() => {
                    epoch = epoch.max(key.superseded_at().unwrap_or(Slot::decode(&value)?.born));
                    seen.last_grant =
                        seen.last_grant.max(if key.version == Version::PAST { 0 } else { key.version.0 });
                    (&mut seen.last_object, key.id & !LOST_FOUND)
                }
                _ => return Ok(()),
            };
            *highest = number.max(*highest);
            Ok(())
        },
    )?;
    if dropped > 0 {
        draft.report(format!("{dropped} records do not decode"), "dropped them");
    }

    let (totals, timeline) = (draft.get(&keys::totals())?, draft.get(&keys::timeline())?);
    (draft.totals, draft.timeline) = (totals.unwrap_or_default(), timeline.unwrap_or_default());
    let is_behind = draft.losses.may_be_stale() || draft.losses.lacks_mark || totals.is_none();
    let Totals { last_object, last_node, last_grant, .. } = &mut draft.totals;
    let mut was_low = timeline.is_none() || totals.is_none() || draft.timeline.epoch < epoch;
    for (counter, seen) in
        [(last_object, seen.last_object), (last_node, seen.last_node), (last_grant, seen.last_grant)]
    {
        was_low |= *counter < seen;
        *counter = seen.max(*counter).saturating_add(if is_behind { UNSEEN } else { 0 });
    }
    draft.timeline.epoch = draft.timeline.epoch.max(epoch);
    if was_low {
        draft.report("its counters are lost, or behind", "set them beyond all that is in use");
    }
    if is_behind {
        // No client may take a write of an earlier run for stored.
        draft.totals.stamp = Stamp::default();
        draft.remove(keys::survivors());
    }
    Ok(())
}

fn report_losses(draft: &mut Draft<'_>) {
    let losses = draft.losses;
    for (from, to) in &losses.gaps.lost {
        draft.report(
            format!("the log cannot be read between {from} and {to}, where it had been synced"),
            "the changes that were made there are lost, and all others are kept",
        );
    }
    if let Some(fault) = losses.log_fault.as_ref().filter(|_| losses.gaps.lost.is_empty()) {
        draft.report(fault.to_string(), "read on beyond that, and missed no change");
    }
    if losses.lacks_mark {
        draft.report(
            "the high-water mark is lost, so nothing shows whether the log has lost its end",
            "kept all of the log that is there",
        );
    }
    if losses.is_guesswork {
        draft.report(
            "the index has lost its upper pages in both copies",
            "searched it and the log for records, so some files may be old versions or ones that had been removed",
        );
    } else if !losses.holes.is_empty() {
        let records = losses.holes.iter().filter_map(sole_key).count();
        let runs = losses.holes.len() - records;
        draft.report(
            format!(
                "both copies of the index have lost records (single ones: {records}, runs of them: {runs})"
            ),
            "made a new index of all others",
        );
    } else if losses.has_lost_pages {
        draft.report("the index has lost a page or a file", "made a new one, with all records");
    }
}
