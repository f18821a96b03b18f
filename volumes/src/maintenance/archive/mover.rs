//! Decides what to do next: move cold data out, bring pinned data back, or sweep the archive of unused data.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use bytes::Bytes;
use helixfs_store::format::{Address, Header, SegmentId, keys};
use helixfs_store::{Index, Store, Until};
use helixfs_wire::{Extent, Result};
use tokio::sync::Notify;

use super::backend::Backend;
use super::cache::{SegmentCache, local_bytes};
use super::candidates::{self, Candidates, ReadTimes};
use super::deletion::Objects;
use super::pack::Pack;
use crate::fs::content;
use crate::limits;

/// Segments of the limit that are kept for the head of the log, the compactor's waste, and cached objects.
const SET_ASIDE: u64 = 3;
/// In percent of the rest: the data on the disk at which moving starts and stops, and at which writes wait.
const START: u64 = 60;
const STOP: u64 = 50;
const BLOCK_WRITES: u64 = 75;
/// Objects that are sent before the archive is swept, however much more is waiting.
const SENDS_PER_SWEEP: u32 = 64;
/// A scan that has not helped is repeated only after this many times as long as it took.
const SCAN_REST: u32 = 20;

#[derive(Default)]
pub struct Mover {
    candidates: Candidates,
    scanned_at: Option<Instant>,
    rests_until: Option<Instant>,
    is_moving: bool,
    sends: u32,
    /// The end of the log when there was last nothing to sweep.
    swept_at: Option<Address>,
    has_failed: bool,
    /// When the last audit ended, and how long it took.
    audited: Option<(Instant, Duration)>,
    /// Objects that the archive has lost, or that have a bad block. Repacking skips them.
    unreadable: BTreeSet<SegmentId>,
}

#[derive(Clone, Copy)]
pub struct Round<'a> {
    pub store: &'a Store,
    pub backend: &'a Backend,
    pub cache: &'a SegmentCache,
    pub backpressure: &'a Backpressure,
    pub objects: Objects<'a>,
    pub limit: u64,
    pub reads: &'a ReadTimes,
    pub wants_scan: &'a AtomicBool,
}

impl Mover {
    pub fn round(&mut self, round: &Round<'_>) -> Result<bool> {
        let outcome = self.step(round);
        self.has_failed = outcome.is_err();
        outcome
    }

    fn step(&mut self, round @ &Round { store, backend, limit, .. }: &Round<'_>) -> Result<bool> {
        let hot = store.read(hot_bytes)?;
        let share = |part| limit.saturating_sub(SET_ASIDE * store.log.segment_bytes()) / 100 * part;
        self.is_moving = hot > share(if self.is_moving { STOP } else { START });
        self.refresh_candidates(round)?;
        let can_move = !self.is_moving || !self.candidates.leaving.is_empty();
        let room = (can_move && backend.failure().is_none()).then(|| share(BLOCK_WRITES).saturating_sub(hot));
        round.backpressure.allow(store, room);
        // It comes before the eviction, which could take the last copy of a lost object.
        let audited = self.audit_if_due(round.objects);
        round.cache.evict(store, limit)?;
        audited?;

        // After a failure the sweep comes first, so that an outage leaves at most one unused object behind.
        if self.is_moving && can_move && self.sends < SENDS_PER_SWEEP && !self.has_failed {
            self.sends += 1;
            return self.send_coldest(round).map(|()| true);
        }
        self.sends = 0;
        Ok(self.sweep(round)? | self.bring_back_pinned(round)? | (self.is_moving && can_move))
    }

    /// Audits are frequent enough that no other copy's grace period passes between two.
    fn audit_if_due(&mut self, objects: Objects<'_>) -> Result<()> {
        let longest =
            Some(objects.policy.grace / 4).filter(|grace| !grace.is_zero()).unwrap_or(Duration::MAX);
        let pause = |took: Duration| limits::ARCHIVE_AUDIT_INTERVAL.max(took * SCAN_REST).min(longest);
        let waited = match self.audited {
            Some((at, took)) if at.elapsed() < pause(took).max(Duration::from_secs(1)) => return Ok(()),
            audited => audited.map_or(Duration::ZERO, |(at, _)| at.elapsed()),
        };
        let start = Instant::now();
        objects.audit(waited)?;
        self.audited = Some((Instant::now(), start.elapsed()));
        Ok(())
    }

    /// Pinned data never takes the last of the disk. It says whether it has brought any.
    fn bring_back_pinned(&mut self, round @ &Round { store, wants_scan, .. }: &Round<'_>) -> Result<bool> {
        let Some(&(segment, _)) = self.candidates.returning.first() else { return Ok(false) };
        store.measure_space()?;
        if store.log.space.free_bytes() <= 2 * store.log.segment_bytes() {
            return Ok(false);
        }
        let families = self.candidates.returning.range((segment, 0)..=(segment, u64::MAX));
        round.bring_back(segment, families.map(|(_, family)| *family))?;
        self.candidates.returning.retain(|(other, _)| *other != segment);
        wants_scan.fetch_or(self.candidates.returning.is_empty() && self.candidates.is_cut_short, Relaxed);
        // Only that object has become unused, so the sweep can wait until the last one is back.
        self.swept_at =
            self.swept_at.filter(|_| !self.candidates.returning.is_empty()).map(|_| store.log.committed());
        Ok(true)
    }

    fn refresh_candidates(&mut self, &Round { store, reads, wants_scan, .. }: &Round<'_>) -> Result<()> {
        let is_old = |age| self.scanned_at.is_none_or(|at| at.elapsed() > age);
        let lacks_work =
            self.is_moving && (self.candidates.leaving.is_empty() || is_old(limits::CANDIDATES_LIFETIME));
        let is_due = lacks_work || (self.candidates.has_pins && is_old(limits::PIN_INTERVAL));
        let is_wanted = wants_scan.swap(false, Relaxed);
        if !is_wanted && (!is_due || self.rests_until.is_some_and(|until| Instant::now() < until)) {
            return Ok(());
        }
        let start = Instant::now();
        self.rests_until = Some(start + limits::CANDIDATES_LIFETIME);
        self.candidates = candidates::scan(reads, store)?;
        self.scanned_at = Some(Instant::now());
        self.rests_until = Some(start + start.elapsed() * SCAN_REST);
        Ok(())
    }

    fn send_coldest(&mut self, &Round { store, backend, limit, .. }: &Round<'_>) -> Result<()> {
        let (segments, mut pack) = (&store.log.segments, Pack::new(store, backend)?);
        while pack.length() < object_bytes(store)
            && let Some(family) = self.candidates.leaving.pop_front()
        {
            for extent in store.read_records(|records| content::extents_of(records, family))? {
                let mut bytes = Vec::new();
                let is_wanted = !segments.is_archived(Address(extent.address).segment()) && !pack.has(extent);
                // A bad block stays where it is, and one whose segment has just gone is found again later.
                if is_wanted && content::read_extent(&store.log, extent, &mut bytes).is_ok() {
                    pack.add(extent, &bytes);
                }
            }
        }
        self.rests_until = self.rests_until.filter(|_| pack.length() == 0);
        pack.send(backend, store)?;
        // The compactor takes only segments that a checkpoint has passed.
        if local_bytes(segments) > limit / 100 * BLOCK_WRITES {
            store.checkpoint()?;
        }
        Ok(())
    }

    /// Gives up the objects that are unused, and repacks some that are less than half used. It says whether there were such.
    fn sweep(&mut self, round @ &Round { store, backend, .. }: &Round<'_>) -> Result<bool> {
        let committed = store.log.committed();
        if self.swept_at == Some(committed) && !self.has_failed {
            return Ok(false);
        }
        let (mut pack, mut from, mut is_held_up) = (Pack::new(store, backend)?, Some(SegmentId(0)), false);
        while let Some(first) = from.filter(|_| pack.length() < object_bytes(store)) {
            let page = round.objects.page_from(first)?;
            from = page.last().map(|(last, ..)| last.next());
            for (segment, object, used) in page {
                if used == 0 && store.log.pins.includes(segment) {
                    is_held_up = true;
                } else if used == 0 {
                    round.objects.give_up(segment, object)?;
                    self.unreadable.remove(&segment);
                } else if used < u64::from(object.length) / 2
                    && pack.length() < object_bytes(store)
                    && !self.unreadable.contains(&segment)
                {
                    let is_whole = round.repack(segment, &mut pack)?;
                    self.unreadable.extend((!is_whole).then_some(segment));
                }
            }
        }
        let has_repacked = pack.length() > 0;
        pack.send(backend, store)?;
        self.swept_at = (!is_held_up).then_some(committed);
        Ok(has_repacked)
    }
}

fn object_bytes(store: &Store) -> u64 {
    store.log.segment_bytes() / limits::OBJECTS_PER_SEGMENT
}

impl Round<'_> {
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
                match content::cut_out(extent, Extent { address: segment.start().0, ..extent }, object) {
                    Some(bytes) => take(extent, object.slice_ref(bytes))?,
                    None => is_whole = false,
                }
            }
        }
        Ok(is_whole)
    }

    fn repack(&self, segment: SegmentId, pack: &mut Pack) -> Result<bool> {
        let Some(object) = self.backend.download(self.store, segment)? else { return Ok(false) };
        let (mut families, mut at, before) = (Vec::new(), 0, pack.length());
        while let Some(header) = object.get(at..at + Header::LENGTH)
            && let Some(header) = Header::decode(header, segment.start().plus(at), self.store.log.salt())
        {
            families.push(header.owner);
            at += Header::LENGTH + header.length as usize;
        }
        let is_whole = self.take_from((segment, &object.into()), families.into_iter(), |extent, bytes| {
            if !pack.has(extent) {
                pack.add(extent, &bytes);
            }
            Ok(())
        })?;
        Ok(is_whole && pack.length() > before)
    }

    fn bring_back(&self, segment: SegmentId, families: impl Iterator<Item = u64>) -> Result<()> {
        let Self { store, backend, .. } = *self;
        let Some(object) = backend.download(store, segment)? else { return Ok(()) };
        let relocate = |extent: Extent, bytes: Bytes| {
            store.catch_up()?;
            store.change(|transaction| {
                content::relocate(transaction, extent.family, Address(extent.address), &bytes)
            })
        };
        self.take_from((segment, &object.into()), families, relocate).map(drop)
    }
}

/// The bytes that are in use and only on this disk.
pub fn hot_bytes(index: &Index<'_>) -> Result<u64> {
    let first_archived = index.term_state()?.first_archived;
    let last_local = Until::Id(first_archived.0.saturating_sub(1).into());
    let cold = index.scan(&keys::usage(SegmentId(0)), last_local, usize::MAX)?;
    let logged = index.scan(&keys::usage(SegmentId(SegmentId::LOG)), Until::EndOfTable, usize::MAX)?;
    Ok(cold.iter().chain(&logged).map(|(_, bytes)| bytes).sum())
}

/// Makes writes wait while they outrun the archive.
pub struct Backpressure {
    /// Writes wait once the log has taken this many bytes.
    blocks_at: AtomicU64,
    pub caught_up: Notify,
}

impl Default for Backpressure {
    fn default() -> Self {
        Self { blocks_at: AtomicU64::new(u64::MAX), caught_up: Notify::new() }
    }
}

impl Backpressure {
    /// Lets so many more bytes be logged before writes wait, or with `None` any number.
    pub fn allow(&self, store: &Store, bytes: Option<u64>) {
        self.blocks_at.store(bytes.map_or(u64::MAX, |bytes| store.log.head().logged_bytes + bytes), Relaxed);
        self.caught_up.notify_waiters();
    }

    pub fn is_on(&self, store: &Store) -> bool {
        let at = self.blocks_at.load(Relaxed);
        at != u64::MAX && store.log.head().logged_bytes >= at
    }
}
