//! A session: slots that each run one call at a time, and keep its reply for a retry (RFC 8881, section 2.10.6).

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use embednfs_proto::NfsStat4;
use helixfs_net::pipeline::Peer;
use parking_lot::Mutex;

use super::Client;
use super::memory::Reservation;
use crate::limits;
use crate::nfs4::wire::{Outcome, Sequence, require};

/// A `channel_attrs4`. The first three are in bytes.
#[derive(Clone, Copy)]
pub struct Bounds {
    pub request: u32,
    pub reply: u32,
    pub cached_reply: u32,
    pub operations: u32,
    pub slots: u32,
}

pub struct Session {
    pub id: [u8; 16],
    pub client: Arc<Client>,
    pub bounds: Bounds,
    state: Mutex<State>,
    _memory: Reservation,
}

struct State {
    slots: Vec<Slot>,
    /// The connections that were most recently bound to the session.
    connections: Vec<Weak<Peer>>,
}

#[derive(Default)]
struct Slot {
    number: u32,
    /// Absent until its first call.
    latest: Option<CallSummary>,
    is_running: bool,
    reply: Option<Bytes>,
    /// Memory for a cached reply, reserved by the first call that asks for one.
    memory: Option<Reservation>,
}

/// Enough of a call to tell most others from a retry of it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct CallSummary {
    pub uid: u32,
    pub length: usize,
}

pub enum Admission {
    New(SlotGuard),
    Cached(Bytes),
    /// The call has run, and did not ask for its reply to be cached.
    Uncached,
}

/// The slot of a call that runs. Dropping it frees the slot.
pub struct SlotGuard {
    session: Arc<Session>,
    slot: usize,
    reply: Option<Bytes>,
}

impl SlotGuard {
    pub fn cache_reply(mut self, reply: &[u8]) {
        self.reply = Some(Bytes::copy_from_slice(reply));
    }
}

impl Drop for SlotGuard {
    fn drop(&mut self) {
        let slot = &mut self.session.state.lock().slots[self.slot];
        (slot.is_running, slot.reply) = (false, self.reply.take().filter(|_| slot.memory.is_some()));
        self.session.client.silence.store(0, Relaxed);
        self.session.client.running_calls.fetch_sub(1, Relaxed);
    }
}

impl Session {
    pub fn new(id: [u8; 16], client: Arc<Client>, bounds: Bounds, peer: &Arc<Peer>) -> Option<Arc<Self>> {
        let _memory =
            client.memory.reserve(limits::SESSION_BYTES + bounds.slots as usize * size_of::<Slot>())?;
        let slots = (0..bounds.slots).map(|_| Slot::default()).collect();
        let state = Mutex::new(State { slots, connections: vec![Arc::downgrade(peer)] });
        Some(Arc::new(Self { id, client, bounds, state, _memory }))
    }

    pub fn enter(
        self: &Arc<Self>,
        sequence: Sequence,
        summary: CallSummary,
        peer: &Arc<Peer>,
        frees_state: impl FnOnce() -> bool,
    ) -> Outcome<Admission> {
        let state = &mut *self.state.lock();
        state.bind(peer);
        let slot = state.slots.get_mut(sequence.slot as usize).ok_or(NfsStat4::BadSlot)?;
        let is_retry = slot.latest.is_some() && sequence.number == slot.number;
        require(is_retry || sequence.number == slot.number.wrapping_add(1), NfsStat4::SeqMisordered)?;
        require(!slot.is_running, NfsStat4::Delay)?;
        self.client.renew_lease(peer);
        if is_retry {
            require(slot.latest == Some(summary), NfsStat4::SeqFalseRetry)?;
            return Ok(slot.reply.clone().map_or(Admission::Uncached, Admission::Cached));
        }
        if sequence.is_cached && slot.memory.is_none() {
            slot.memory = self.client.memory.reserve(self.bounds.cached_reply as usize);
            // A client that has used up its memory must still be able to close files. Its reply is then not cached.
            require(
                slot.memory.is_some() || (self.client.memory.is_authenticated() && frees_state()),
                NfsStat4::Delay,
            )?;
        }
        (slot.number, slot.latest, slot.is_running, slot.reply) =
            (sequence.number, Some(summary), true, None);
        self.client.running_calls.fetch_add(1, Relaxed);
        Ok(Admission::New(SlotGuard { session: Arc::clone(self), slot: sequence.slot as usize, reply: None }))
    }

    pub fn bind(&self, peer: &Arc<Peer>) {
        self.state.lock().bind(peer);
    }

    pub fn is_bound_to(&self, peer: &Arc<Peer>) -> bool {
        self.state.lock().is_bound_to(peer)
    }

    /// Whether one of its connections is still open, and `peer` is not among them.
    pub fn is_in_use_apart_from(&self, peer: &Arc<Peer>) -> bool {
        let state = self.state.lock();
        !state.is_bound_to(peer)
            && state.connections.iter().filter_map(Weak::upgrade).any(|bound| bound.is_open())
    }
}

impl State {
    fn is_bound_to(&self, peer: &Arc<Peer>) -> bool {
        self.connections.iter().any(|bound| bound.as_ptr() == Arc::as_ptr(peer))
    }

    fn bind(&mut self, peer: &Arc<Peer>) {
        if !self.is_bound_to(peer) {
            self.connections.drain(..self.connections.len().saturating_sub(limits::SESSION_CONNECTIONS - 1));
            self.connections.push(Arc::downgrade(peer));
        }
    }
}
