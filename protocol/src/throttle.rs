//! Keeps events that a stranger can cause from flooding the log.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const QUIET_PERIOD: Duration = Duration::from_secs(1);

/// Counts events of one kind, and lets one a second through to be logged.
#[derive(Debug, Default)]
pub struct Throttle {
    count: AtomicU64,
    last_logged: Mutex<Option<Instant>>,
}

impl Throttle {
    pub const fn new() -> Self {
        Self { count: AtomicU64::new(0), last_logged: Mutex::new(None) }
    }

    /// Counts one event. If it should be logged, returns how many there have been in all.
    pub fn record(&self) -> Option<u64> {
        let total = self.count.fetch_add(1, Relaxed) + 1;
        let mut last_logged = self.last_logged.lock();
        last_logged.is_none_or(|last| last.elapsed() >= QUIET_PERIOD).then(|| {
            *last_logged = Some(Instant::now());
            total
        })
    }

    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }
}
