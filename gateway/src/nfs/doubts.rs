//! Changes that were told to come again, and that the volume may have carried out before it went out
//! of reach. A client sends such a call under a new xid, and it must still take effect once.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use foldhash::HashMap;
use helixfs_protocol::RequestId;
use parking_lot::Mutex;

use crate::limits;

#[derive(Default)]
pub struct Doubts {
    /// By the call without its xid: the id of its first sending, and the time of its last.
    calls: Mutex<HashMap<RequestId, (RequestId, Instant)>>,
    /// Spares other calls the lock, and a second hash.
    has_any: AtomicBool,
}

impl Doubts {
    pub fn record(&self, call: RequestId, first: RequestId) {
        let mut calls = self.calls.lock();
        if calls.len() >= limits::DOUBTS {
            calls.retain(|_, (_, at)| at.elapsed() < limits::DOUBT_LIFETIME);
        }
        if calls.len() < limits::DOUBTS {
            calls.insert(call, (first, Instant::now()));
            self.has_any.store(true, Relaxed);
        }
    }

    /// The id under which the call was first sent, if it is in doubt.
    pub fn take(&self, call: impl FnOnce() -> RequestId) -> Option<RequestId> {
        let call = self.has_any.load(Relaxed).then(call)?;
        let mut calls = self.calls.lock();
        let first = calls.remove(&call).filter(|(_, at)| at.elapsed() < limits::DOUBT_LIFETIME);
        if !calls.values().any(|(_, at)| at.elapsed() < limits::DOUBT_LIFETIME) {
            *calls = HashMap::default();
            self.has_any.store(false, Relaxed);
        }
        first.map(|(first, _)| first)
    }
}
