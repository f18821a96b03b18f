//! How long the store's lock has been held at once, which is how long one request can keep others waiting.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// The longest of the present period and of the one before it, in microseconds.
#[derive(Default)]
pub struct LockHolds([AtomicU64; 2]);

impl LockHolds {
    pub(super) fn time<T>(&self, hold: impl FnOnce() -> T) -> T {
        let (start, outcome) = (Instant::now(), hold());
        let held = start.elapsed().as_micros() as u64;
        // Most holds are shorter, and a write would move the figure between the processors' caches.
        if held > self.0[0].load(Relaxed) {
            self.0[0].fetch_max(held, Relaxed);
        }
        outcome
    }

    pub fn begin_period(&self) {
        self.0[1].store(self.0[0].swap(0, Relaxed), Relaxed);
    }

    pub fn longest(&self) -> Duration {
        Duration::from_micros(self.0[0].load(Relaxed).max(self.0[1].load(Relaxed)))
    }
}
