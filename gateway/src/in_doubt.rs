//! The in-doubt list: changes that a client was told to retry, and that the volume may have carried out before it went
//! out of reach. The client retries with a new call, which must still take effect only once.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use foldhash::HashMap;
use helixfs_net::pipeline::{Peer, Source};
use helixfs_net::{Allocation, FairShare};
use helixfs_wire::RequestId;
use parking_lot::Mutex;

use crate::limits;

pub struct InDoubtList {
    /// Keyed by a digest of what every retry has in common.
    calls: Mutex<HashMap<RequestId, Entry>>,
    /// Anyone can add an entry, so each source gets a fair share.
    fair_share: FairShare<Source>,
    /// Spares other calls the lock and a second hash while the list is empty.
    has_any: AtomicBool,
}

struct Entry {
    /// The id of the first sending, and the time of the last.
    first: RequestId,
    at: Instant,
    _allocation: Allocation,
}

impl Entry {
    fn is_live(&self) -> bool {
        self.at.elapsed() < limits::IN_DOUBT_LIFETIME
    }
}

impl InDoubtList {
    pub fn new() -> Self {
        Self {
            calls: Mutex::default(),
            fair_share: FairShare::new(limits::IN_DOUBT_CALLS),
            has_any: false.into(),
        }
    }

    /// If the call is listed already, its first id stays.
    pub fn record(&self, call: RequestId, first: RequestId, peer: &Peer) {
        let mut calls = self.calls.lock();
        let first = calls.remove(&call).filter(Entry::is_live).map_or(first, |earlier| earlier.first);
        let allocation = self.fair_share.take(peer.source()).or_else(|| {
            calls.retain(|_, entry| entry.is_live());
            self.fair_share.take(peer.source())
        });
        calls.extend(allocation.map(|_allocation| (call, Entry { first, at: Instant::now(), _allocation })));
        self.has_any.store(true, Relaxed);
    }

    /// The id under which the call was first sent, if it is in doubt.
    pub fn take(&self, call: impl FnOnce() -> Option<RequestId>) -> Option<RequestId> {
        let call = self.has_any.load(Relaxed).then(call)??;
        let mut calls = self.calls.lock();
        let entry = calls.remove(&call).filter(Entry::is_live);
        if !calls.values().any(Entry::is_live) {
            *calls = HashMap::default();
            self.has_any.store(false, Relaxed);
        }
        entry.map(|entry| entry.first)
    }
}
