//! Changes that were told to come again, and that the volume may have carried out before it went out
//! of reach. A client makes such a call anew, and it must still take effect once.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use foldhash::HashMap;
use helixfs_net::pipeline::{Peer, Source};
use helixfs_net::{Allocation, FairShare};
use helixfs_wire::RequestId;
use parking_lot::Mutex;

use crate::limits;

pub struct Doubts {
    /// By what is the same in each sending.
    calls: Mutex<HashMap<RequestId, Doubt>>,
    /// Anyone can cause a doubt.
    places: FairShare<Source>,
    /// Spares other calls the lock, and a second hash.
    has_any: AtomicBool,
}

struct Doubt {
    /// The id of the first sending, and the time of the last.
    first: RequestId,
    at: Instant,
    _place: Allocation,
}

impl Doubt {
    fn is_live(&self) -> bool {
        self.at.elapsed() < limits::DOUBT_LIFETIME
    }
}

impl Default for Doubts {
    fn default() -> Self {
        Self {
            calls: Mutex::default(),
            places: FairShare::new(limits::DOUBTS),
            has_any: AtomicBool::new(false),
        }
    }
}

impl Doubts {
    /// An earlier record of the call stands.
    pub fn record(&self, call: RequestId, first: RequestId, peer: &Peer) {
        let mut calls = self.calls.lock();
        let first = calls.remove(&call).filter(Doubt::is_live).map_or(first, |earlier| earlier.first);
        let place = self.places.take(peer.source()).or_else(|| {
            calls.retain(|_, doubt| doubt.is_live());
            self.places.take(peer.source())
        });
        calls.extend(place.map(|_place| (call, Doubt { first, at: Instant::now(), _place })));
        self.has_any.store(true, Relaxed);
    }

    /// The id under which the call was first sent, if it is in doubt.
    pub fn take(&self, call: impl FnOnce() -> Option<RequestId>) -> Option<RequestId> {
        let call = self.has_any.load(Relaxed).then(call)??;
        let mut calls = self.calls.lock();
        let doubt = calls.remove(&call).filter(Doubt::is_live);
        if !calls.values().any(Doubt::is_live) {
            *calls = HashMap::default();
            self.has_any.store(false, Relaxed);
        }
        doubt.map(|doubt| doubt.first)
    }
}
