//! Keeps events that anyone can cause from flooding a log.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const PERIOD: Duration = Duration::from_secs(1);

/// Counts events of one kind, and lets one a second through to be logged.
#[derive(Debug)]
pub struct Throttle {
    burst: u32,
    count: AtomicU64,
    /// When those let through so far would have passed at the steady rate.
    paid_until: Mutex<Option<Instant>>,
}

impl Throttle {
    pub const fn new() -> Self {
        Self::with_burst(1)
    }

    /// After a quiet time, this many may pass at once.
    pub const fn with_burst(burst: u32) -> Self {
        Self { burst, count: AtomicU64::new(0), paid_until: Mutex::new(None) }
    }

    /// Counts one event. If it should be logged, returns how many there have been in all.
    pub fn record(&self) -> Option<u64> {
        let (total, now) = (self.count.fetch_add(1, Relaxed) + 1, Instant::now());
        let mut paid_until = self.paid_until.lock();
        let next = paid_until.map_or(now, |until| until.max(now)) + PERIOD;
        (next <= now + PERIOD * self.burst).then(|| {
            *paid_until = Some(next);
            total
        })
    }

    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }
}

impl Default for Throttle {
    fn default() -> Self {
        Self::new()
    }
}
