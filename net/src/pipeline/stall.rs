//! Tells a peer that has stopped from one that is slow.

use std::task::Context;

use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at};

use crate::limits;

/// Stalls are counted in ticks and not in time, so that a server which was itself paused does not blame its peers.
const TICKS: u32 = 4;

/// The progress in one direction.
#[derive(Default)]
pub(super) struct Progress {
    bytes: usize,
    ticks: u32,
}

impl Progress {
    pub fn moved(&mut self, bytes: usize) {
        self.bytes += bytes;
        if self.bytes >= limits::STALL_BYTES {
            self.reset();
        }
    }

    /// For when the peer has made progress, or has nothing to send or read.
    pub fn reset(&mut self) {
        *self = Self::default();
    }
}

#[derive(Default)]
pub(super) struct StallWatch {
    pub receiving: Progress,
    pub sending: Progress,
    ticker: Option<Interval>,
}

impl StallWatch {
    /// The task is woken at each tick for as long as it goes on asking.
    pub fn has_stalled(&mut self, context: &mut Context<'_>) -> bool {
        let ticker = self.ticker.get_or_insert_with(|| {
            let tick = limits::STALL_TIME / TICKS;
            let mut ticker = interval_at(Instant::now() + tick, tick);
            ticker.set_missed_tick_behavior(MissedTickBehavior::Delay);
            ticker
        });
        while ticker.poll_tick(context).is_ready() {
            self.receiving.ticks += 1;
            self.sending.ticks += 1;
        }
        self.receiving.ticks.max(self.sending.ticks) > TICKS
    }
}
