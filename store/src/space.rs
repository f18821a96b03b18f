//! The one account of a disk's space, which every change to any of its volumes passes through.
//!
//! It keeps two figures. **Room** is what can be written right now. It falls with every change, even a removal, and
//! compaction and checkpoints give it back. **Free space** is what the volumes can still keep. It counts waste as free,
//! and sets enough aside that compaction can always make room again.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize};
use std::sync::{Arc, Weak};

use helixfs_wire::Result;
use parking_lot::Mutex;

use crate::disk::Disk;

/// Beside the data in use, one part in this many is set aside. So some segment always has that much waste, and
/// compaction at most copies about that many bytes for each one that it frees.
const OVERPROVISION: i64 = 16;
/// Segments that are never offered. Three are the reserve, and the rest is for compaction and checkpoints.
const KEPT_BACK: i64 = 6;

/// What a change needs of the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// It stays out of the reserve.
    Write(u64),
    /// It frees space, or must run for another reason, and may use the reserve.
    Release,
}

#[derive(Debug, Default)]
pub struct Account {
    members: Mutex<Vec<Weak<Footprint>>>,
    /// How many members the last measurement found.
    volume_count: AtomicUsize,
    room: AtomicI64,
    free: AtomicI64,
}

impl Account {
    pub(crate) fn volume_count(&self) -> usize {
        self.volume_count.load(Relaxed)
    }

    /// A write has found the disk full, so nothing is let in that could have waited for the next measurement.
    pub(crate) fn note_draw(&self) {
        self.room.fetch_min(crate::limits::RESERVE_BYTES as i64, Relaxed);
    }
}

/// What one volume has of the disk, and what it has yet to take.
#[derive(Debug, Default)]
pub(crate) struct Footprint {
    /// Its segments, and the data in them that is in use.
    pub stored: AtomicI64,
    used: AtomicI64,
    /// The log that is in memory.
    unwritten: AtomicI64,
    /// What its next checkpoint may write, and how much of that may stay.
    dirty: AtomicI64,
    added: AtomicI64,
    can_free: AtomicBool,
    awaits_room: AtomicBool,
}

/// One volume's view of its disk's account.
pub struct Space {
    account: Arc<Account>,
    own: Arc<Footprint>,
    disk: Arc<dyn Disk>,
    segment: i64,
}

fn with_overprovision(bytes: i64) -> i64 {
    bytes.saturating_add(bytes / OVERPROVISION)
}

impl Space {
    /// A mirror's waste is not counted as free, since only its primary can compact it.
    pub(crate) fn new(disk: Arc<dyn Disk>, own: Arc<Footprint>, segment_bytes: u32, is_mirror: bool) -> Self {
        let account = disk.account();
        account.members.lock().extend((!is_mirror).then(|| Arc::downgrade(&own)));
        Self { account, own, disk, segment: segment_bytes.into() }
    }

    /// Brings the account up to date with the disk, which other programs may be using too.
    pub fn measure(&self) -> Result<()> {
        let mut members = self.account.members.lock();
        members.retain(|member| member.strong_count() > 0);
        self.account.volume_count.store(members.len(), Relaxed);
        let (mut pending, mut claimed) = (0_i64, KEPT_BACK * self.segment);
        for member in members.iter().filter_map(Weak::upgrade) {
            let Footprint { stored, used, unwritten, dirty, added, .. } = &*member;
            let [stored, used, unwritten, dirty, added] =
                [stored, used, unwritten, dirty, added].map(|it| it.load(Relaxed));
            pending += unwritten + dirty;
            claimed = claimed.saturating_add(with_overprovision(used)).saturating_add(added - stored);
        }
        let on_disk = i64::try_from(self.disk.free_bytes()?).unwrap_or(i64::MAX).min(i64::MAX / 4);
        self.account.room.store(on_disk - pending, Relaxed);
        self.account.free.store(on_disk.saturating_sub(claimed), Relaxed);
        Ok(())
    }

    /// A volume that has stopped frees nothing more.
    pub(crate) fn leave(&self) {
        self.account.members.lock().retain(|member| member.as_ptr() != Arc::as_ptr(&self.own));
    }

    pub(crate) fn note_logged(&self, bytes: u64) {
        self.own.unwritten.fetch_add(bytes as i64, Relaxed);
        self.account.room.fetch_sub(bytes as i64, Relaxed);
    }

    pub(crate) fn note_written(&self, bytes: u64) {
        self.own.unwritten.fetch_sub(bytes as i64, Relaxed);
    }

    /// Call it under the store's lock, with the volume's totals.
    pub(crate) fn note_records(&self, used: u64, dirty: u64, added: u64) {
        let change = |figure: &AtomicI64, now: u64| {
            let now = now.min(i64::MAX as u64 / 1024) as i64;
            now - figure.swap(now, Relaxed)
        };
        let grown = change(&self.own.used, used);
        if grown < 0 {
            // Others must not give up before this volume's compaction has had a look.
            self.note_can_free(true);
        }
        let kept = with_overprovision(grown) + change(&self.own.added, added);
        self.account.free.fetch_sub(kept, Relaxed);
        self.account.room.fetch_sub(change(&self.own.dirty, dirty), Relaxed);
    }

    /// How much file data can be added. It leaves out what each block costs in the log and the index.
    pub fn free_bytes(&self) -> u64 {
        self.free().max(0) as u64 / 23 * 21
    }

    pub fn is_full(&self) -> bool {
        self.free() < self.segment / 16
    }

    /// Whether so many more bytes can be kept.
    pub fn can_keep(&self, bytes: u64) -> bool {
        self.free() > with_overprovision(bytes.min(i64::MAX as u64) as i64)
    }

    /// A full disk still takes a few records, so that a rename or a removal under a snapshot seldom fails.
    pub fn can_keep_records(&self) -> bool {
        self.free() > -self.segment / 4
    }

    /// Whether a change can go ahead without waiting for room to be made.
    pub fn has_room(&self, need: Need) -> bool {
        match need {
            Need::Write(bytes) => self.room() > (KEPT_BACK - 1) * self.segment + bytes as i64,
            Need::Release => self.room() > 2 * self.segment,
        }
    }

    /// Whether it can go ahead when no more room can be made.
    pub fn has_last_room(&self, need: Need) -> bool {
        match need {
            Need::Write(bytes) => self.room() > (KEPT_BACK - 2) * self.segment + bytes as i64,
            Need::Release => self.room() > self.segment / 32,
        }
    }

    /// The room beyond what is kept back. While there is none, compaction takes whatever it can get.
    pub fn spare_room(&self) -> u64 {
        (self.room() - KEPT_BACK * self.segment).max(0) as u64
    }

    /// Whether a checkpoint would give back much of the room that is left.
    pub(crate) fn wants_checkpoint(&self) -> bool {
        self.spare_room() == 0 && self.own.dirty.load(Relaxed) > self.segment.min(self.room()) / 2
    }

    /// Says whether this volume's compaction would find something to free.
    pub fn note_can_free(&self, can_free: bool) {
        self.own.can_free.store(can_free, Relaxed);
    }

    pub fn others_can_free(&self) -> bool {
        self.any_other(|it| &it.can_free)
    }

    pub fn note_awaits_room(&self, awaits_room: bool) {
        self.own.awaits_room.store(awaits_room, Relaxed);
    }

    pub fn others_await_room(&self) -> bool {
        self.any_other(|it| &it.awaits_room)
    }

    fn any_other(&self, flag: fn(&Footprint) -> &AtomicBool) -> bool {
        let members = self.account.members.lock();
        let mut members = members.iter().filter_map(Weak::upgrade);
        members.any(|it| !Arc::ptr_eq(&it, &self.own) && flag(&it).load(Relaxed))
    }

    /// The size of this volume's segments.
    pub fn stored_bytes(&self) -> u64 {
        self.own.stored.load(Relaxed).max(0) as u64
    }

    pub fn room(&self) -> i64 {
        self.account.room.load(Relaxed)
    }

    fn free(&self) -> i64 {
        self.account.free.load(Relaxed)
    }
}
