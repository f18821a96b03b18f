//! What a process counts of its clients: their calls, their bytes, and which volumes they use.
//!
//! The counters are atomics in static tables, so a call pays for no label and no lock: only for two readings of the
//! clock and two additions.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use helixfs_wire::VolumeId;
use parking_lot::Mutex;

/// The upper bounds of the buckets of latency, in microseconds. One more takes all that is slower.
pub const LATENCY_BOUNDS: [u64; 18] = [
    10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 10_000_000,
];
pub type Buckets<T> = [T; LATENCY_BOUNDS.len() + 1];

/// No protocol numbers an operation higher.
const OPERATIONS: usize = 128;

static METERS: [[Meter; OPERATIONS]; Protocol::ALL.len()] = [const { [const { Meter::new() }; _] }; _];
static RECEIVED: [AtomicU64; Port::ALL.len()] = [const { AtomicU64::new(0) }; _];
static SENT: [AtomicU64; Port::ALL.len()] = [const { AtomicU64::new(0) }; _];
/// The number of connections of each user.
static USERS: Mutex<BTreeMap<User, usize>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protocol {
    Nfs3,
    Nfs4,
    NineP,
    Native,
}

impl Protocol {
    pub const ALL: [Self; 4] = [Self::Nfs3, Self::Nfs4, Self::NineP, Self::Native];

    pub fn name(self) -> &'static str {
        ["nfs3", "nfs4", "9p", "native"][self as usize]
    }

    /// Counts a call that has just been answered. `name` is asked only for an operation's first.
    pub fn count(self, number: usize, name: impl FnOnce() -> String, started: Instant, has_failed: bool) {
        let (Some(meter), took) = (METERS[self as usize].get(number), started.elapsed()) else { return };
        let (operation, nanos) = (meter.name.get_or_init(|| name().to_lowercase()), took.as_nanos() as u64);
        meter.buckets[LATENCY_BOUNDS.partition_point(|bound| bound * 1000 < nanos)].fetch_add(1, Relaxed);
        meter.nanos.fetch_add(nanos, Relaxed);
        if has_failed {
            meter.errors.fetch_add(1, Relaxed);
        }
        tracing::trace!(protocol = self.name(), operation, ?took, has_failed, "answered a call");
    }
}

struct Meter {
    name: OnceLock<String>,
    buckets: Buckets<AtomicU64>,
    nanos: AtomicU64,
    errors: AtomicU64,
}

impl Meter {
    const fn new() -> Self {
        Self {
            name: OnceLock::new(),
            buckets: [const { AtomicU64::new(0) }; _],
            nanos: AtomicU64::new(0),
            errors: AtomicU64::new(0),
        }
    }
}

/// The calls of one operation since the process started.
pub struct Calls {
    pub protocol: Protocol,
    pub operation: &'static str,
    /// Each call is counted in one bucket only.
    pub buckets: Buckets<u64>,
    pub time: Duration,
    pub errors: u64,
}

/// The counts of each operation that has been called.
pub fn calls() -> impl Iterator<Item = Calls> {
    Protocol::ALL.into_iter().flat_map(|protocol| {
        METERS[protocol as usize].iter().filter_map(move |meter| {
            Some(Calls {
                protocol,
                operation: meter.name.get()?,
                errors: meter.errors.load(Relaxed),
                buckets: meter.buckets.each_ref().map(|count| count.load(Relaxed)),
                time: Duration::from_nanos(meter.nanos.load(Relaxed)),
            })
        })
    })
}

/// A kind of listener.
#[derive(Clone, Copy)]
pub enum Port {
    Nfs,
    NineP,
    Native,
}

impl Port {
    pub const ALL: [Self; 3] = [Self::Nfs, Self::NineP, Self::Native];

    pub fn name(self) -> &'static str {
        ["nfs", "9p", "native"][self as usize]
    }

    /// The bytes that its clients have sent.
    pub fn received(self) -> &'static AtomicU64 {
        &RECEIVED[self as usize]
    }

    pub fn sent(self) -> &'static AtomicU64 {
        &SENT[self as usize]
    }
}

/// A client that has a connection open, on which a volume has honoured a capability.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct User {
    pub volume: VolumeId,
    pub protocol: Protocol,
    /// Absent on a Unix socket.
    pub address: Option<IpAddr>,
}

/// The present users, each with the number of its connections.
pub fn users() -> BTreeMap<User, usize> {
    USERS.lock().clone()
}

/// Keeps one connection among the [`users`].
pub(crate) struct Presence(pub User);

impl Presence {
    pub fn new(user: User) -> Self {
        *USERS.lock().entry(user).or_default() += 1;
        Self(user)
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        let mut users = USERS.lock();
        match users.get_mut(&self.0) {
            Some(connections @ 2..) => *connections -= 1,
            _ => drop(users.remove(&self.0)),
        }
    }
}
