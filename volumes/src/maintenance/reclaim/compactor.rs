//! Deletes segments that are no longer used, and empties those that are hardly used.

use std::collections::{BTreeSet, HashMap};

use helixfs_store::format::{Address, RecordKind, SegmentId, keys, segment_file};
use helixfs_store::{Store, Until};
use helixfs_wire::{Error, Location, Result};

use crate::fs::content;
use crate::maintenance::healer::Healer;

/// Compaction starts when unused space passes one part in this many of what is in use.
const TOLERATED_WASTE: u64 = 3;
/// A segment is worth compacting only if one part in this many of it is unused. Moving scattered blocks logs a leaf for
/// each, which alone makes almost that much waste.
const WORTHWHILE_WASTE: u64 = 5;
/// Compaction that frees less than one part in this many of the segments that it emptied is futile.
const WORTHWHILE_GAIN: u64 = 16;
const SEGMENTS_PER_ROUND: usize = 4;
/// Records and data that one transaction moves. Each waiting request may have to wait for one such batch.
const RECORDS_PER_BATCH: usize = 8;
const BYTES_PER_BATCH: usize = 256 << 10;
/// A volume is busy if others than the compactor log this much between two ticks.
const BUSY_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Compactor {
    /// The head of the log and the checkpoint when a round last found nothing to do.
    settled_at: Option<(Address, Address)>,
    /// The bytes logged and in use when compaction was last futile. It rests until they have changed.
    futile_at: Option<(u64, u64)>,
    /// Segments that compaction could not empty. They are left alone until more blocks have been healed.
    damaged: BTreeSet<SegmentId>,
    healed: u64,
    /// The bytes that had been logged at the last tick, with those that compaction has logged since.
    accounted_for: u64,
    is_busy: bool,
    /// The last round left a segment that was worth compacting, because a retention pin holds it.
    is_held_up: bool,
}

struct Segment {
    id: SegmentId,
    length: u64,
    used: u64,
}

impl Segment {
    fn waste(&self) -> u64 {
        self.length.saturating_sub(self.used)
    }

    fn is_worth_compacting(&self) -> bool {
        self.waste() > self.length / WORTHWHILE_WASTE
    }
}

/// The longer compaction waits, the less is left to move: compacting as early as an idle volume does halves the rate of
/// random overwrites. So a busy volume may waste as much as it uses, while the disk has that much again.
fn tolerated_waste(used: u64, waste: u64, free: u64, is_busy: bool) -> u64 {
    let while_busy = if is_busy { used.min(free.saturating_add(waste) / 2) } else { 0 };
    while_busy.max(used / TOLERATED_WASTE)
}

impl Compactor {
    /// Call this about once a second. Without it, the volume never counts as busy.
    pub fn tick(&mut self, store: &Store) {
        let logged = store.log.head().logged_bytes;
        let is_busy = logged.saturating_sub(std::mem::replace(&mut self.accounted_for, logged)) >= BUSY_BYTES;
        if std::mem::replace(&mut self.is_busy, is_busy) != is_busy {
            self.settled_at = None;
        }
    }

    /// Says whether another round would do more. It is `urgent` when a request waits for room.
    pub fn round(&mut self, store: &Store, healer: &Healer, urgent: bool) -> Result<bool> {
        // Segments before the last checkpoint can go without a new one, and may make the room for it.
        match urgent.then(|| store.checkpoint()) {
            None | Some(Ok(()) | Err(Error::NoSpace)) => {}
            Some(Err(error)) => return Err(error),
        }
        if std::mem::replace(&mut self.healed, healer.healed()) != self.healed {
            self.damaged.clear();
        }
        let state = (store.log.head().address, store.replay_from());
        if !urgent && self.settled_at == Some(state) {
            return Ok(false);
        }
        if urgent && self.is_held_up {
            store.log.pins.break_all();
        }
        let (used, mut segments) = list_segments(store)?;
        let kept = segments.extract_if(.., |segment| store.log.pins.includes(segment.id));
        self.is_held_up = kept.filter(Segment::is_worth_compacting).count() > 0;
        let (unused, partly_used): (Vec<_>, Vec<_>) =
            segments.into_iter().partition(|segment| segment.used == 0);
        delete(store, &unused)?;

        let victims = self.choose(store, used, partly_used);
        self.settled_at = (victims.is_empty() && !self.is_held_up).then_some(state);
        let (mut freed, mut logged) = (0, 0);
        for victim in &victims {
            logged += empty(store, healer, victim.id).inspect_err(|error| {
                self.damaged.extend(matches!(error, Error::Damaged(_)).then_some(victim.id));
            })?;
            delete(store, std::slice::from_ref(victim))?;
            freed += victim.length;
        }
        self.accounted_for += logged;
        if logged > freed - freed / WORTHWHILE_GAIN {
            self.futile_at = Some((store.log.head().logged_bytes, used));
        }
        Ok(!victims.is_empty() || (urgent && self.is_held_up))
    }

    fn choose(&mut self, store: &Store, used: u64, mut segments: Vec<Segment>) -> Vec<Segment> {
        let segment_bytes = store.log.segment_bytes();
        self.futile_at.take_if(|(logged, was_used)| {
            store.log.head().logged_bytes - *logged > SEGMENTS_PER_ROUND as u64 * segment_bytes
                || was_used.saturating_sub(used) > segment_bytes / WORTHWHILE_WASTE
        });
        let (free, waste) = (store.log.free_bytes(), segments.iter().map(Segment::waste).sum());
        let tolerated = tolerated_waste(used, waste, free, self.is_busy).max(segment_bytes);
        if self.futile_at.is_some() || waste <= if free < segment_bytes { 0 } else { tolerated } {
            return Vec::new();
        }
        segments.retain(|segment| segment.is_worth_compacting() && !self.damaged.contains(&segment.id));
        segments.sort_by_key(|segment| segment.used * 1024 / segment.length);
        segments.truncate(SEGMENTS_PER_ROUND);
        segments
    }
}

/// The bytes in use, in all and in each segment.
pub fn usage(store: &Store) -> Result<(u64, HashMap<SegmentId, u64>)> {
    let (totals, usage) = store.read(|index| {
        let totals = index.totals()?;
        Ok((totals, index.scan(&keys::usage(SegmentId(0)), Until::EndOfTable, usize::MAX)?))
    })?;
    let usage = HashMap::from_iter(usage.into_iter().map(|(key, used)| (SegmentId(key.id as u32), used)));
    // A segment is deleted for having no record of use, so first check that damage has hidden none.
    if usage.values().sum::<u64>() != totals.used_bytes {
        return Err(Error::Inconsistent("the segments' usage does not add up".into()));
    }
    Ok((totals.used_bytes, usage))
}

/// The bytes in use, and the segments that recovery no longer needs. Nothing is appended to those,
/// so their use only falls.
fn list_segments(store: &Store) -> Result<(u64, Vec<Segment>)> {
    let (replayed, segments) = (store.replay_from().segment(), &store.log.segments);
    let (used, usage) = usage(store)?;
    let describe = |id| Ok(Segment { id, length: segments.length(id)?, used: *usage.get(&id).unwrap_or(&0) });
    let old = segments.list().into_iter().filter(|id| *id < replayed && !segments.is_archived(*id));
    Ok((used, old.map(describe).collect::<Result<_>>()?))
}

fn delete(store: &Store, segments: &[Segment]) -> Result<()> {
    if !segments.is_empty() {
        // The changes that stopped using them must not be lost once they are gone.
        store.log.sync()?;
        let mut ending = segments.iter().filter(|segment| !store.log.pins.includes(segment.id));
        ending.try_for_each(|segment| store.log.segments.remove(segment.id))?;
        store.measure_free_bytes()?;
    }
    Ok(())
}

/// Moves all that is in use out of a segment, and returns how much of the log that took.
fn empty(store: &Store, healer: &Healer, segment: SegmentId) -> Result<u64> {
    let (mut scanner, mut total) = (store.log.scan(segment.start())?, 0);
    let damaged = |problem: &str| Error::Damaged(format!("{} {problem}", segment_file(segment)));
    loop {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while batch.len() < RECORDS_PER_BATCH && bytes < BYTES_PER_BATCH {
            // A segment that came with a copy has holes.
            let Some(record) = scanner.search()? else { break };
            if record.header.kind == RecordKind::Data {
                bytes += record.header.length as usize;
                let payload = scanner.payload(&record)?;
                // Once a bad block has moved, no mirror or backup knows it by its address.
                if !record.header.matches(&payload)
                    && let Some(error) =
                        healer.heal(store, [record.header.owner], &Location::default()).obstacle()
                {
                    return Err(damaged(&format!("has bad blocks, and {error}")));
                }
                batch.push((payload, record));
            }
        }
        store.catch_up()?;
        let (remaining, logged) = store.change_and_measure(|transaction| {
            batch.iter().try_for_each(|(payload, record)| {
                content::relocate(transaction, record.header.owner, record.payload, payload)
            })?;
            transaction.get(&keys::usage(segment))
        })?;
        total += logged;
        match remaining {
            None => return Ok(total),
            Some(_) if batch.is_empty() => return Err(damaged("has a record that cannot be read")),
            Some(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_volume_wastes_more_only_while_the_disk_has_room() {
        assert_eq!(tolerated_waste(900, 500, 10_000, false), 300);
        assert_eq!(tolerated_waste(900, 500, 10_000, true), 900);
        assert_eq!(tolerated_waste(900, 500, 400, true), 450);
        assert_eq!(tolerated_waste(900, 100, 100, true), 300);
    }
}
