//! Decides what to do next: move cold data out, bring pinned data back, or tidy the archive.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use bytes::Bytes;
use helixfs_store::Store;
use helixfs_store::format::{Address, Header, SegmentId, checksum_of_data, keys};
use helixfs_store::index::Until;
use helixfs_wire::{Extent, Result};

use super::packing::Packing;
use super::survey::{self, Survey};
use super::{Setting, Tier, hot_bytes, local_bytes};
use crate::reclaim::cleaner;
use crate::{content, limits};

/// Segments of the limit that go to the head of the log, to the waste that the cleaner allows, and to copies of objects.
const SET_ASIDE: u64 = 3;
/// In hundredths of the rest: the data on the disk at which moving starts and stops, and at which writes wait.
const START: u64 = 60;
const STOP: u64 = 50;
const CROWDED: u64 = 75;
/// Objects that are sent before the archive is tidied, however much more is waiting.
const SENDS_PER_TIDYING: u32 = 64;
/// A survey that has not helped is repeated only after this many times as long as it took.
const SURVEY_REST: u32 = 20;

#[derive(Default)]
pub struct Mover {
    survey: Survey,
    surveyed_at: Option<Instant>,
    rests_until: Option<Instant>,
    is_moving: bool,
    sends: u32,
    /// The end of the log when there was last nothing to tidy.
    tidied_at: Option<Address>,
    has_failed: bool,
    /// The archive has lost them, or a block in them is bad. Repacking passes them over.
    unreadable: BTreeSet<SegmentId>,
}

struct Round<'a> {
    tier: &'a Tier,
    setting: &'a Setting,
    store: &'a Store,
}

impl Mover {
    pub fn round(&mut self, tier: &Tier, setting: &Setting, store: &Store) -> Result<bool> {
        let outcome = self.step(&Round { tier, setting, store });
        self.has_failed = outcome.is_err();
        outcome
    }

    fn step(&mut self, round @ &Round { tier, setting, store }: &Round<'_>) -> Result<bool> {
        let (hot, share) = (store.read(hot_bytes)?, |part| {
            setting.limit.saturating_sub(SET_ASIDE * store.log.segment_bytes()) / 100 * part
        });
        self.is_moving = hot > share(if self.is_moving { STOP } else { START });
        self.refresh_survey(round)?;
        let can_move = !self.is_moving || !self.survey.leaving.is_empty();
        tier.allow(store, can_move.then(|| share(CROWDED).saturating_sub(hot)));
        tier.evict(store, setting.limit)?;

        // After a failure, first what it has left behind. So an outage leaves no more than that.
        if self.is_moving && can_move && self.sends < SENDS_PER_TIDYING && !self.has_failed {
            self.sends += 1;
            return self.send_coldest(round).map(|()| true);
        }
        self.sends = 0;
        Ok(self.tidy(round)? | self.bring_back_pinned(round)? | (self.is_moving && can_move))
    }

    /// Pinned data never takes the last of the disk. It says whether it has brought any.
    fn bring_back_pinned(&mut self, round @ &Round { tier, store, .. }: &Round<'_>) -> Result<bool> {
        let Some(&(segment, _)) = self.survey.returning.first() else { return Ok(false) };
        store.measure_free_bytes()?;
        if store.log.free_bytes() <= 2 * store.log.segment_bytes() {
            return Ok(false);
        }
        let families = self.survey.returning.range((segment, 0)..=(segment, u64::MAX));
        round.bring_back(segment, families.map(|(_, family)| *family))?;
        self.survey.returning.retain(|(other, _)| *other != segment);
        tier.recalls
            .wants_survey
            .fetch_or(self.survey.returning.is_empty() && self.survey.is_cut_short, Relaxed);
        // Nothing new is to be tidied but that object, which can wait for the last.
        self.tidied_at =
            self.tidied_at.filter(|_| !self.survey.returning.is_empty()).map(|_| store.log.committed());
        Ok(true)
    }

    fn refresh_survey(&mut self, &Round { tier, setting, store }: &Round<'_>) -> Result<()> {
        let is_old = |age| self.surveyed_at.is_none_or(|at| at.elapsed() > age);
        let lacks_work =
            self.is_moving && (self.survey.leaving.is_empty() || is_old(limits::SURVEY_LIFETIME));
        let is_due = lacks_work || (self.survey.has_pins && is_old(limits::PIN_INTERVAL));
        let is_wanted = tier.recalls.wants_survey.swap(false, Relaxed);
        if !is_wanted && (!is_due || self.rests_until.is_some_and(|until| Instant::now() < until)) {
            return Ok(());
        }
        let start = Instant::now();
        self.rests_until = Some(start + limits::SURVEY_LIFETIME);
        self.survey = survey::take(setting, store)?;
        self.surveyed_at = Some(Instant::now());
        self.rests_until = Some(start + start.elapsed() * SURVEY_REST);
        Ok(())
    }

    fn send_coldest(&mut self, &Round { tier, setting, store }: &Round<'_>) -> Result<()> {
        let (segments, mut packing) = (&store.log.segments, Packing::new(store)?);
        while packing.length() < object_bytes(store)
            && let Some(family) = self.survey.leaving.pop_front()
        {
            for extent in store.read_records(|records| content::extents_of(records, family))? {
                let mut bytes = Vec::new();
                let is_wanted =
                    !segments.is_archived(Address(extent.address).segment()) && !packing.has(extent);
                // A bad block stays where it is, and one whose segment has just gone is found again later.
                if is_wanted && content::read_extent(&store.log, extent, &mut bytes).is_ok() {
                    packing.add(extent, &bytes);
                }
            }
        }
        self.rests_until = self.rests_until.filter(|_| packing.length() == 0);
        packing.send(tier, setting, store)?;
        // The cleaner takes only what a checkpoint has passed.
        if local_bytes(segments) > setting.limit / 100 * CROWDED {
            store.checkpoint()?;
        }
        Ok(())
    }

    /// Deletes the objects that are unused, and repacks some that are less than half used. It says whether there were such.
    fn tidy(&mut self, round @ &Round { tier, setting, store }: &Round<'_>) -> Result<bool> {
        let committed = store.log.committed();
        if self.tidied_at == Some(committed) && !self.has_failed {
            return Ok(false);
        }
        let (mut packing, mut from, mut is_held_up) = (Packing::new(store)?, Some(SegmentId(0)), false);
        while let Some(first) = from.filter(|_| packing.length() < object_bytes(store)) {
            let page = round.objects_from(first)?;
            from = page.last().map(|(last, ..)| last.next());
            for (segment, length, used) in page {
                if used == 0 && store.log.pins.includes(segment) {
                    is_held_up = true;
                } else if used == 0 {
                    round.delete(segment)?;
                    self.unreadable.remove(&segment);
                } else if used < length / 2
                    && packing.length() < object_bytes(store)
                    && !self.unreadable.contains(&segment)
                {
                    let is_whole = round.repack(segment, &mut packing)?;
                    self.unreadable.extend((!is_whole).then_some(segment));
                }
            }
        }
        let has_repacked = packing.length() > 0;
        packing.send(tier, setting, store)?;
        self.tidied_at = (!is_held_up).then_some(committed);
        Ok(has_repacked)
    }
}

fn object_bytes(store: &Store) -> u64 {
    store.log.segment_bytes() / limits::OBJECTS_PER_SEGMENT
}

impl Round<'_> {
    /// A page of them, each with its length and what is in use.
    fn objects_from(&self, first: SegmentId) -> Result<Vec<(SegmentId, u64, u64)>> {
        self.store.read(|index| {
            let page =
                index.scan(&keys::archived(first), Until::EndOfTable, limits::BACKGROUND_BATCH)?.into_iter();
            let page = page.map(|(key, length)| (SegmentId(key.id as u32), u64::from(length)));
            page.map(|(segment, length)| {
                Ok((segment, length, index.get(&keys::usage(segment))?.unwrap_or(0)))
            })
            .collect()
        })
    }

    fn delete(&self, segment: SegmentId) -> Result<()> {
        let Self { tier, setting, store } = *self;
        // It goes for having no record of its use, so damage that hid one must not go unnoticed.
        cleaner::usage(store)?;
        // The changes that stopped using it must not be lost once it is gone.
        store.log.sync()?;
        tier.require_own_place(setting, store)?;
        tier.using(store, setting.archive.delete(&setting.name_of(segment)))?;
        store.log.segments.remove(segment)?;
        store.change(|transaction| transaction.remove(keys::archived(segment)))
    }

    /// Hands over the extents of some families that lie in an object. It says whether all of those were right.
    fn take_from(
        &self,
        (segment, object): (SegmentId, &Bytes),
        families: impl Iterator<Item = u64>,
        mut take: impl FnMut(Extent, Bytes) -> Result<()>,
    ) -> Result<bool> {
        let mut is_whole = true;
        for family in families {
            let extents =
                self.store.read_records(|records| content::extents_of(records, family))?.into_iter();
            for extent in extents.filter(|extent| Address(extent.address).segment() == segment) {
                let stored = object.get(Address(extent.address).offset() as usize..);
                let stored = stored.and_then(|rest| rest.get(..extent.length as usize));
                match stored.filter(|bytes| checksum_of_data(bytes) == extent.checksum) {
                    Some(bytes) => take(extent, object.slice_ref(bytes))?,
                    None => is_whole = false,
                }
            }
        }
        Ok(is_whole)
    }

    fn repack(&self, segment: SegmentId, packing: &mut Packing) -> Result<bool> {
        let Some(object) = self.tier.download(self.setting, self.store, segment)? else { return Ok(false) };
        let (mut families, mut at, before) = (Vec::new(), 0, packing.length());
        while let Some(header) = object.get(at..at + Header::LENGTH)
            && let Some(header) = Header::decode(header, segment.start().plus(at), self.store.log.salt())
        {
            families.push(header.owner);
            at += Header::LENGTH + header.length as usize;
        }
        let is_whole = self.take_from((segment, &object.into()), families.into_iter(), |extent, bytes| {
            if !packing.has(extent) {
                packing.add(extent, &bytes);
            }
            Ok(())
        })?;
        Ok(is_whole && packing.length() > before)
    }

    fn bring_back(&self, segment: SegmentId, families: impl Iterator<Item = u64>) -> Result<()> {
        let Self { tier, setting, store } = *self;
        let Some(object) = tier.download(setting, store, segment)? else { return Ok(()) };
        let relocate = |extent: Extent, bytes: Bytes| {
            store.catch_up()?;
            store.change(|transaction| {
                content::relocate(transaction, extent.family, Address(extent.address), &bytes)
            })
        };
        self.take_from((segment, &object.into()), families, relocate).map(drop)
    }
}
