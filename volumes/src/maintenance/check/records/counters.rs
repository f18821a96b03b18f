//! The first look at every record. It drops what does not decode, and sees that no number will be given twice.

use helixfs_store::format::tables::*;
use helixfs_store::format::{Epoch, LOST_FOUND, RawKey, Timeline, Totals, Version, keys};
use helixfs_store::index;
use helixfs_store::index::salvaged_pages::sole_key;
use helixfs_store::index::versions::Slot;
use helixfs_wire::{Error, Result, Stamp};

use super::draft::Draft;

/// More objects, grants or nodes than the log since a checkpoint can have made.
const UNSEEN: u64 = 2 * helixfs_store::limits::CHECKPOINT_LOG_BYTES / 64;

/// No counter gets this far, so none that has been checked can overflow.
const IMPOSSIBLE: u64 = 10_u64.pow(17);

/// The highest numbers of each kind that are known to have been given out.
#[derive(Clone, Copy, Default)]
struct Numbers {
    object: u64,
    node: u64,
    grant: u64,
    epoch: Epoch,
}

impl Numbers {
    fn in_record(key: &RawKey, value: &[u8]) -> Result<Self> {
        let none = Self::default();
        Ok(match key.table {
            TOTALS => {
                let totals: Totals = index::decode(value)?;
                Self { object: totals.last_object, node: totals.last_node, grant: totals.last_grant, ..none }
            }
            TIMELINE => Self { epoch: index::decode::<Timeline>(value)?.epoch, ..none },
            NODES => Self { node: key.id.max(key.number(0)), ..none },
            GARBAGE => Self { node: key.id, ..none },
            GRANTS | ENDED_FORKS => Self { grant: key.id, ..none },
            PINS => Self { epoch: Epoch(!key.id).next(), ..none },
            SNAPSHOTS => Self { epoch: Epoch(key.id).next(), ..none },
            _ if key.is_of_tree() => Self {
                object: key.id & !LOST_FOUND,
                grant: if key.version == Version::PAST { 0 } else { key.version.0 },
                epoch: key.superseded_at().unwrap_or(Slot::decode(value)?.born),
                ..none
            },
            _ => none,
        })
    }

    fn are_possible(self) -> bool {
        [self.object, self.node, self.grant, self.epoch.0].into_iter().all(|number| number < IMPOSSIBLE)
    }

    fn max(self, other: Self) -> Self {
        Self {
            object: self.object.max(other.object),
            node: self.node.max(other.node),
            grant: self.grant.max(other.grant),
            epoch: self.epoch.max(other.epoch),
        }
    }
}

pub fn restore(draft: &mut Draft<'_>) -> Result<()> {
    report_losses(draft);
    let (mut seen, mut dropped) = (Numbers::default(), 0);
    let everywhere = |_: &RawKey| true;
    draft.each_stored(RawKey::first_of(0), everywhere, |draft, key, value| {
        match is_well_formed(&key, &value).then(|| Numbers::in_record(&key, &value)).transpose()? {
            Some(numbers) if numbers.are_possible() => seen = seen.max(numbers),
            _ => {
                dropped += 1;
                draft.set(key, None);
            }
        }
        Ok(())
    })?;
    if dropped > 0 {
        draft.report(format!("{dropped} records do not decode"), "dropped them");
    }

    let (totals, timeline) = (draft.get(&keys::totals())?, draft.get(&keys::timeline())?);
    (draft.totals, draft.timeline) = (totals.unwrap_or_default(), timeline.unwrap_or_default());
    let is_behind = draft.losses.may_be_stale() || draft.losses.lacks_mark || totals.is_none();
    let Totals { last_object, last_node, last_grant, .. } = &mut draft.totals;
    let mut was_low = timeline.is_none() || totals.is_none() || draft.timeline.epoch < seen.epoch;
    for (counter, seen) in [(last_object, seen.object), (last_node, seen.node), (last_grant, seen.grant)] {
        was_low |= *counter < seen;
        *counter = seen.max(*counter).saturating_add(if is_behind { UNSEEN } else { 0 });
    }
    draft.timeline.epoch = draft.timeline.epoch.max(seen.epoch);
    let now = draft.timeline.epoch;
    if draft.timeline.rewind.take_if(|rewind| rewind.to >= rewind.since || rewind.since > now).is_some() {
        draft.report("the note of a restore that is under way is wrong", "gave the restore up");
    }
    if timeline.is_none() && seen.epoch > Epoch(0) {
        let problem = "nothing shows whether a restore was under way";
        if draft.losses.must_not_guess {
            return Err(Error::Damaged(problem.into()));
        }
        draft.report(
            problem,
            "took it that none was; if one was, some files are as they were before it, so restore again",
        );
    }
    if was_low {
        draft.report("its counters are lost, or behind", "set them beyond all that is in use");
    }
    if is_behind {
        // A new stamp keeps clients from believing that their writes of an earlier run are stored.
        draft.totals.stamp = Stamp::default();
        draft.set(keys::survivors().raw, None);
        // Blocks may be back in use that a backup or a mirror has dropped.
        draft.set(keys::runs().raw, None);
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
