//! When checkpoints fall due.
//!
//! Changes to scattered keys rewrite most pages of their tables at every checkpoint, however few they are. So after a
//! checkpoint that wrote more than the overlay held, the next one gathers that much more, and waits that much longer.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crate::limits;

pub struct Pacing {
    least: usize,
    allowed: AtomicUsize,
    /// The turns that the schedule has let pass since the last checkpoint, and where the log ended at the last turn.
    passed: AtomicUsize,
    logged: AtomicU64,
}

impl Pacing {
    pub fn new(overlay_bytes: usize) -> Self {
        Self { least: overlay_bytes, allowed: overlay_bytes.into(), passed: 0.into(), logged: 0.into() }
    }

    /// The size of the overlay at which a checkpoint is due.
    pub fn overlay_bytes(&self) -> usize {
        self.allowed.load(Relaxed)
    }

    /// Whether the overlay is too large to be copied under the lock.
    pub fn is_large(&self, overlay_bytes: usize) -> bool {
        overlay_bytes > self.least / 4
    }

    pub fn note_checkpoint(&self, written_bytes: usize) {
        self.allowed.store(written_bytes.clamp(self.least, limits::OVERLAY_GROWTH * self.least), Relaxed);
        self.passed.store(0, Relaxed);
    }

    /// Whether the schedule lets this turn pass. It never does once changes have stopped.
    pub fn lets_turn_pass(&self, logged_bytes: u64) -> bool {
        let is_busy = self.logged.swap(logged_bytes, Relaxed) != logged_bytes;
        is_busy && self.passed.fetch_add(1, Relaxed) + 1 < self.overlay_bytes() / self.least
    }
}
