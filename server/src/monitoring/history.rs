//! The last minutes of this process's traffic, a second at a time.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use helixfs_net::meters::{self, Buckets, LATENCY_BOUNDS, Port, Protocol};
use tokio::sync::watch;
use tokio::time::MissedTickBehavior;

pub const SAMPLES: usize = 180;
/// These operations wait on purpose, so they would distort the latencies.
const LONG_POLLS: [&str; 2] = ["follow", "watch"];

/// Rates are per second, and latencies are in seconds. A second without calls has no latencies.
#[derive(Clone, Copy)]
pub struct Sample {
    pub received: f64,
    pub sent: f64,
    pub calls: f64,
    pub errors: f64,
    pub median: Option<f64>,
    pub slowest_percent: Option<f64>,
}

#[derive(Default)]
pub struct History(watch::Sender<VecDeque<Sample>>);

impl History {
    /// It runs until it is dropped.
    pub async fn record(&self) {
        let (mut ticks, mut earlier) = (tokio::time::interval(Duration::from_secs(1)), Totals::now());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        ticks.reset();
        loop {
            ticks.tick().await;
            let totals = Totals::now();
            self.0.send_modify(|samples| {
                samples.truncate(SAMPLES - 1);
                samples.push_front(totals.since(&earlier));
            });
            earlier = totals;
        }
    }

    /// The latest first.
    pub fn samples(&self) -> Vec<Sample> {
        self.0.borrow().iter().copied().collect()
    }
}

struct Totals {
    at: Instant,
    received: u64,
    sent: u64,
    errors: u64,
    buckets: Buckets<u64>,
}

impl Totals {
    fn now() -> Self {
        let bytes =
            |of: fn(Port) -> &'static AtomicU64| Port::ALL.map(|port| of(port).load(Relaxed)).iter().sum();
        let (received, sent) = (bytes(Port::received), bytes(Port::sent));
        let mut totals = Self { at: Instant::now(), received, sent, errors: 0, buckets: Buckets::default() };
        for calls in meters::calls()
            .filter(|it| it.protocol != Protocol::Native || !LONG_POLLS.contains(&it.operation))
        {
            totals.errors += calls.errors;
            totals.buckets.iter_mut().zip(calls.buckets).for_each(|(total, count)| *total += count);
        }
        totals
    }

    fn since(&self, earlier: &Self) -> Sample {
        let rate = |count: u64| count as f64 / (self.at - earlier.at).as_secs_f64();
        let buckets: Buckets<u64> = std::array::from_fn(|index| self.buckets[index] - earlier.buckets[index]);
        Sample {
            received: rate(self.received - earlier.received),
            sent: rate(self.sent - earlier.sent),
            calls: rate(buckets.iter().sum()),
            errors: rate(self.errors - earlier.errors),
            median: quantile(&buckets, 0.5),
            slowest_percent: quantile(&buckets, 0.99),
        }
    }
}

/// As Prometheus does, it takes calls to be spread evenly within a bucket.
fn quantile(buckets: &Buckets<u64>, share: f64) -> Option<f64> {
    let mut rank = share * buckets.iter().sum::<u64>() as f64;
    let mut lower = 0.0;
    for (index, &count) in buckets.iter().enumerate() {
        let upper = LATENCY_BOUNDS.get(index).map_or(lower, |micros| *micros as f64 / 1e6);
        if count > 0 && rank <= count as f64 {
            return Some(lower + (upper - lower) * rank / count as f64);
        }
        (rank, lower) = (rank - count as f64, upper);
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_lies_in_the_bucket_of_its_rank() {
        let mut buckets = Buckets::default();
        assert_eq!(quantile(&buckets, 0.5), None);
        (buckets[3], buckets[LATENCY_BOUNDS.len()]) = (80, 20);
        let micros = |share| (quantile(&buckets, share).unwrap() * 1e6).round();
        assert_eq!([micros(0.4), micros(0.8), micros(0.99)], [75.0, 100.0, 10_000_000.0]);
    }
}
