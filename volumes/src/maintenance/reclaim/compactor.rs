//! Deletes segments that are no longer used, and empties those that are hardly used.

use std::collections::{BTreeSet, HashMap};

use helixfs_store::format::{Address, SegmentId, keys, segment_file};
use helixfs_store::{Store, Until};
use helixfs_wire::{Error, Result};

use super::evacuation::{Packing, evacuate};
use crate::maintenance::healer::Healer;

/// Compaction starts when unused space passes one part in this many of what is in use.
const TOLERATED_WASTE: u64 = 3;
/// A segment is worth compacting only if one part in this many of it is unused. Moving scattered blocks logs a leaf for
/// each, which alone makes almost that much waste.
const WORTHWHILE_WASTE: u64 = 5;
/// When room is short, blocks are packed apart from their leaves, and this much waste is enough.
const LEAST_WASTE: u64 = 64;
/// Compaction that frees less than one part in this many of the segments that it emptied is futile.
const WORTHWHILE_GAIN: u64 = 16;
const SEGMENTS_PER_ROUND: usize = 4;
/// An idle volume may waste one part in this many of a segment, however little it holds.
const IDLE_WASTE: u64 = 8;
/// A volume is busy if others than the compactor log this much between two ticks.
const BUSY_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Compactor {
    /// The head of the log, the checkpoint and whether room was short, when a round last found nothing to do.
    settled_at: Option<(Address, Address, bool)>,
    /// The bytes logged and in use when compaction was last futile. It rests until they have changed.
    futile_at: Option<(u64, u64)>,
    /// Segments that compaction could not empty. They are left alone until more blocks have been healed.
    damaged: BTreeSet<SegmentId>,
    healed: u64,
    /// The bytes that had been logged at the last tick, with those that compaction has logged since.
    accounted_for: u64,
    activity: Activity,
    /// The last round left a segment that was worth compacting, because a retention pin holds it.
    is_held_up: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Activity {
    Idle,
    #[default]
    Light,
    Busy,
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

    fn is_worth_compacting(&self, packing: Packing) -> bool {
        self.waste() > self.length / if packing == Packing::Dense { LEAST_WASTE } else { WORTHWHILE_WASTE }
    }
}

/// The longer compaction waits, the less is left to move: compacting as early as an idle volume does halves the rate of
/// random overwrites. So a busy volume may waste as much as it uses. No volume wastes more than the disk has to spare.
fn tolerated_waste(used: u64, spare: u64, is_busy: bool) -> u64 {
    spare.min(if is_busy { used } else { used / TOLERATED_WASTE })
}

impl Compactor {
    /// Call this about once a second. Without it, the volume never counts as busy or idle.
    pub fn tick(&mut self, store: &Store) {
        let head = store.log.head();
        let activity = match head
            .logged_bytes
            .saturating_sub(std::mem::replace(&mut self.accounted_for, head.logged_bytes))
        {
            0 if head.address == store.replay_from() => Activity::Idle,
            ..BUSY_BYTES => Activity::Light,
            _ => Activity::Busy,
        };
        if std::mem::replace(&mut self.activity, activity) != activity {
            self.settled_at = None;
        }
    }

    /// Says whether another round would do more. It `is_awaited` when a request waits for room or for free space.
    pub fn round(&mut self, store: &Store, healer: &Healer, is_awaited: bool) -> Result<bool> {
        let outcome = self.compact(store, healer, is_awaited);
        outcome.inspect_err(|_| store.log.space.note_can_free(false))
    }

    fn compact(&mut self, store: &Store, healer: &Healer, is_awaited: bool) -> Result<bool> {
        let (space, segment_bytes) = (&store.log.space, store.log.segment_bytes());
        let is_awaited_by_others = space.others_await_room();
        let is_short = || is_awaited_by_others || space.spare_room() == 0;
        // Segments before the last checkpoint can go without a new one, and may make the room for it.
        match (is_awaited || is_short()).then(|| store.checkpoint()) {
            None | Some(Ok(()) | Err(Error::NoSpace)) => {}
            Some(Err(error)) => return Err(error),
        }
        if std::mem::replace(&mut self.healed, healer.healed()) != self.healed {
            self.damaged.clear();
        }
        let state = (store.log.head().address, store.replay_from(), is_short());
        if !is_awaited && self.settled_at == Some(state) {
            space.note_can_free(!state.2);
            return Ok(false);
        }
        let breaks_pins = is_awaited_by_others || (is_awaited && is_short());
        if breaks_pins && self.is_held_up {
            store.log.pins.break_all();
        }
        let (used, mut segments) = list_segments(store)?;
        // Nothing is appended to the others, so their use only falls.
        let recent = Vec::from_iter(segments.extract_if(.., |segment| segment.id >= state.1.segment()));
        let kept = segments.extract_if(.., |segment| store.log.pins.includes(segment.id));
        self.is_held_up = kept.filter(|segment| segment.is_worth_compacting(Packing::Quick)).count() > 0;
        delete(store, &Vec::from_iter(segments.extract_if(.., |segment| segment.used == 0)))?;

        let packing = if is_short() { Packing::Dense } else { Packing::Quick };
        let recent_waste = recent.iter().map(Segment::waste).sum::<u64>();
        segments.retain(|segment| !self.damaged.contains(&segment.id));
        let victims = self.choose(store, used, segments, packing);
        if !victims.is_empty() {
            store.trim_index(store.index_bytes().max(segment_bytes))?;
            return self.empty(store, healer, (used, &victims), packing).map(|()| true);
        }
        let is_idle = self.activity == Activity::Idle;
        let is_pressed = packing == Packing::Dense || is_awaited;
        if is_pressed || is_idle {
            store.trim_index(
                segment_bytes / 32 + if is_pressed { 0 } else { store.index_bytes() / LEAST_WASTE },
            )?;
        }
        // A new segment starts with an eighth set aside at most, so this ends.
        let wants_head = (packing == Packing::Dense || is_idle) && recent_waste > segment_bytes / IDLE_WASTE;
        if wants_head {
            store.end_segment()?;
            self.accounted_for = store.log.head().logged_bytes;
            space.note_can_free(true);
        }
        self.settled_at = (!self.is_held_up).then_some(state);
        Ok(wants_head || (breaks_pins && self.is_held_up))
    }

    fn choose(
        &mut self,
        store: &Store,
        used: u64,
        mut segments: Vec<Segment>,
        packing: Packing,
    ) -> Vec<Segment> {
        let (space, segment_bytes) = (&store.log.space, store.log.segment_bytes());
        self.futile_at.take_if(|(logged, was_used)| {
            store.log.head().logged_bytes - *logged > SEGMENTS_PER_ROUND as u64 * segment_bytes
                || was_used.saturating_sub(used) > segment_bytes / WORTHWHILE_WASTE
        });
        let waste = segments.iter().map(Segment::waste).sum::<u64>();
        // The blocks are copied before their segment goes, and their leaves are logged.
        let mut room = (space.room().max(0) as u64).saturating_sub(segment_bytes / 16) * 2 / 3;
        segments.retain(|segment| segment.is_worth_compacting(Packing::Dense) && segment.used < room);
        // Only a round that is short of room looks everywhere.
        space.note_can_free(!segments.is_empty() || self.is_held_up || packing == Packing::Quick);

        let least = if self.activity == Activity::Idle { segment_bytes / IDLE_WASTE } else { segment_bytes };
        let tolerated = tolerated_waste(used, space.spare_room(), self.activity == Activity::Busy).max(least);
        if packing == Packing::Quick && (self.futile_at.is_some() || waste <= tolerated) {
            return Vec::new();
        }
        segments.retain(|segment| segment.is_worth_compacting(packing));
        segments.sort_by_key(|segment| segment.used * 1024 / segment.length);
        room = room.min(space.spare_room() + segment_bytes + segment_bytes / 8);
        let mut unread = SEGMENTS_PER_ROUND as u64 * segment_bytes;
        let fits = |(index, segment): &(usize, Segment)| {
            (room, unread) = (room.saturating_sub(segment.used), unread.saturating_sub(segment.length));
            *index == 0 || (room > 0 && unread > 0)
        };
        segments.into_iter().enumerate().take_while(fits).map(|(_, segment)| segment).collect()
    }

    fn empty(
        &mut self,
        store: &Store,
        healer: &Healer,
        (used, victims): (u64, &[Segment]),
        packing: Packing,
    ) -> Result<()> {
        let (logged, mut problems) =
            evacuate(store, healer, &victims.iter().map(|it| it.id).collect(), packing)?;
        self.accounted_for += logged;
        let freed = victims.iter().map(|victim| victim.length).sum::<u64>();
        if logged > freed - freed / WORTHWHILE_GAIN {
            self.futile_at = Some((store.log.head().logged_bytes, used));
        }
        let mut outcome = Ok(());
        for victim in victims {
            if store.read(|index| index.get(&keys::usage(victim.id)))?.is_none() {
                delete(store, std::slice::from_ref(victim))?;
                continue;
            }
            let problem = problems.remove(&victim.id).unwrap_or("has a record that cannot be read".into());
            outcome = Err(Error::Damaged(format!("{} {problem}", segment_file(victim.id))));
            self.damaged.insert(victim.id);
        }
        outcome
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

/// The bytes in use, and the segments that are not the archive's.
fn list_segments(store: &Store) -> Result<(u64, Vec<Segment>)> {
    let (segments, (used, usage)) = (&store.log.segments, usage(store)?);
    let describe =
        |id| Segment { id, length: segments.stored_bytes(id), used: *usage.get(&id).unwrap_or(&0) };
    Ok((used, segments.list().into_iter().filter(|id| !segments.is_archived(*id)).map(describe).collect()))
}

fn delete(store: &Store, segments: &[Segment]) -> Result<()> {
    if !segments.is_empty() {
        // The changes that stopped using them must not be lost once they are gone.
        store.log.sync()?;
        let mut ending = segments.iter().filter(|segment| !store.log.pins.includes(segment.id));
        ending.try_for_each(|segment| store.log.segments.remove(segment.id))?;
        store.log.space.measure()?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_volume_wastes_more_only_while_the_disk_has_room() {
        assert_eq!(tolerated_waste(900, 10_000, false), 300);
        assert_eq!(tolerated_waste(900, 10_000, true), 900);
        assert_eq!(tolerated_waste(900, 400, true), 400);
    }
}
