//! What a volume's records take of the disk, and will take at the next checkpoint.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::format::INDEX_FILES;
use crate::format::pages::PAGE;
use crate::index::{Changes, Records};
use crate::space::Space;

const COPIES: u64 = INDEX_FILES.len() as u64;

pub struct Occupancy {
    index: AtomicU64,
    archived: AtomicU64,
    /// The most that checkpoints have freed in the index since it was trimmed.
    untrimmed: AtomicU64,
}

impl Default for Occupancy {
    fn default() -> Self {
        // Nothing is known of what was freed before this start.
        Self { index: 0.into(), archived: 0.into(), untrimmed: (u64::MAX / 2).into() }
    }
}

/// A checkpoint writes each page that it changes anew, and each change may be in a page of its own.
fn rewritten_bytes(changes: u64) -> u64 {
    COPIES * PAGE as u64 * changes
}

impl Occupancy {
    /// Call it under the store's lock.
    pub fn report(&self, space: &Space, records: &Records, used_bytes: u64) {
        let (changes, bytes) = records.unstored();
        let (rewritten, added) = (rewritten_bytes(changes).min(self.index_bytes()), COPIES * bytes);
        space.note_records(used_bytes.saturating_sub(self.archived.load(Relaxed)), rewritten + added, added);
    }

    pub fn index_bytes(&self) -> u64 {
        self.index.load(Relaxed)
    }

    pub fn note_index(&self, bytes: u64) {
        self.index.store(bytes, Relaxed);
    }

    pub fn note_archived(&self, bytes: u64) {
        self.archived.store(bytes, Relaxed);
    }

    pub fn untrimmed_bytes(&self) -> u64 {
        self.untrimmed.load(Relaxed)
    }

    pub fn note_checkpoint(&self, changes: &Changes) {
        self.untrimmed.fetch_add(rewritten_bytes(changes.count() as u64).min(self.index_bytes()), Relaxed);
    }

    pub fn note_trim(&self) {
        self.untrimmed.store(0, Relaxed);
    }
}
