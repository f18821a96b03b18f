//! Recognises a request that is sent again because this server, or a gateway, stopped before it
//! could reply.
//!
//! A request's id is stored by the transaction that carries it out. Group commit leaves a wide gap between a change and
//! its reply, and without the id a `mkdir` caught by a crash would fail on its own directory.

use std::time::Instant;

use foldhash::HashMap;
use helixfs_store::format::keys;
use helixfs_store::{Index, Transaction, Until};
use helixfs_wire::{RequestId, Result};
use parking_lot::Mutex;

use crate::limits;

/// Says in which slot of the stored ring to look for an id. Only the ring says whether the request
/// took effect, as its transaction may have failed.
pub struct RequestIds(Mutex<Hints>);

#[derive(Default)]
struct Hints {
    by_request: HashMap<RequestId, (u64, Instant)>,
    by_slot: HashMap<u64, RequestId>,
}

impl Hints {
    fn insert(&mut self, slot: u64, request: RequestId) {
        if let Some(earlier) = self.by_slot.insert(slot, request)
            && self.by_request.get(&earlier).is_some_and(|(was_in, _)| *was_in == slot)
        {
            self.by_request.remove(&earlier);
        }
        self.by_request.insert(request, (slot, Instant::now()));
    }
}

impl RequestIds {
    pub fn load(index: &Index<'_>) -> Result<Self> {
        let mut hints = Hints::default();
        for (key, request) in
            index.scan(&keys::request_id(0), Until::EndOfTable, limits::REQUEST_IDS as usize)?
        {
            hints.insert(key.id, request);
        }
        Ok(Self(Mutex::new(hints)))
    }

    /// Says whether the request has already been carried out. If not, `transaction` stores its id.
    pub fn check_in(&self, transaction: &mut Transaction<'_>, request: Option<RequestId>) -> Result<bool> {
        let Some(request) = request else { return Ok(false) };
        let mut hints = self.0.lock();
        if let Some(&(slot, at)) = hints.by_request.get(&request)
            && at.elapsed() < limits::REQUEST_ID_LIFETIME
            && transaction.get(&keys::request_id(slot))? == Some(request)
        {
            return Ok(true);
        }
        transaction.totals.last_request_slot = transaction.totals.last_request_slot.wrapping_add(1);
        let slot = transaction.totals.last_request_slot % limits::REQUEST_IDS;
        hints.insert(slot, request);
        transaction.put(keys::request_id(slot), &request).map(|()| false)
    }
}
