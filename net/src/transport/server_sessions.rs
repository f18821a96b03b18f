//! The server's side of sessions. Each has a task, which ends its agent when the lease runs out.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::{FutureExt, Shared};
use helixfs_wire::op::{Reply, Request};
use helixfs_wire::{Agent, Caller, Error, Leadership, Pending, Result, Seal, Server, Throttle, VolumeId};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, MissedTickBehavior};

use super::frames::{self, CallId, FromServer, Hello, SessionKey};
use crate::meters::Protocol;
use crate::pipeline::budget::{cost_of_job, cost_of_reply};
use crate::pipeline::{Frame, Job, Malformed, Peer, Source};
use crate::{Allocation, FairShare, limits};

static OVER_BUDGET: Throttle = Throttle::new();

/// A volume, and the bytes of a session's key.
type SessionName = (VolumeId, [u8; 16]);

pub(super) struct Sessions {
    pub lease: Duration,
    live: Mutex<HashMap<SessionName, (Arc<Session>, Allocation)>>,
    fair_share: FairShare<Source>,
}

pub(super) struct Session {
    pub key: SessionKey,
    since: Instant,
    /// Set by any input, and cleared by the session's task.
    pub heard: AtomicBool,
    /// The client has shown a capability.
    pub is_authenticated: Arc<AtomicBool>,
    agent: Arc<dyn Agent>,
    state: Mutex<State>,
    /// The memory of the slots. Locked after `state`.
    memory: Mutex<Allocation>,
    goodbye: Notify,
}

#[derive(Default)]
struct State {
    /// Tells the one connection that may start calls to hang up. `None` once the session has ended.
    connection: Option<Arc<Notify>>,
    slots: HashMap<u8, Slot>,
}

/// The latest call in a slot that changes something. Its connection polls it, or else the session's task.
struct Slot {
    number: u64,
    weight: usize,
    /// The connection that had borrowed its memory may have gone.
    is_adopted: bool,
    answer: Shared<Pending<'static, Frame>>,
}

impl Slot {
    /// The memory that no connection accounts for.
    fn cost(&self) -> usize {
        match self.answer.peek() {
            Some(answer) => cost_of_reply(answer),
            None if self.is_adopted => cost_of_job(self.weight),
            None => 0,
        }
    }
}

impl Sessions {
    pub fn new(lease: Duration) -> Arc<Self> {
        Arc::new(Self { lease, live: Mutex::default(), fair_share: FairShare::new(limits::SESSIONS) })
    }

    /// Gives `connection` the session that it asks for, or else a new one.
    pub async fn join(
        self: &Arc<Self>,
        server: &dyn Server,
        volume: VolumeId,
        hello: &Hello,
        peer: &Peer,
        connection: &Arc<Notify>,
    ) -> Result<Arc<Session>> {
        let earlier =
            hello.resume.and_then(|key| Some(Arc::clone(&self.live.lock().get(&(volume, key.0))?.0)));
        if let Some(session) = earlier.filter(|session| session.take_over(connection, &hello.unanswered)) {
            return Ok(session);
        }
        let session = Arc::new(Session {
            key: Seal(helixfs_wire::random()?),
            since: Instant::now(),
            heard: AtomicBool::new(true),
            is_authenticated: Arc::default(),
            agent: server.agent(volume).await?,
            state: Mutex::new(State { connection: Some(Arc::clone(connection)), slots: HashMap::new() }),
            memory: Mutex::new(peer.table_allocation()),
            goodbye: Notify::new(),
        });
        let mut live = self.live.lock();
        let mut allocation = self.fair_share.allocation(peer.source());
        if !allocation.resize(1) {
            let unauthenticated =
                live.iter().filter(|(_, (session, _))| !session.is_authenticated.load(Relaxed));
            let oldest = allocation.eviction_candidate(
                unauthenticated.map(|(name, (session, allocation))| (*name, allocation, session.since)),
            );
            let Some((evicted, its_allocation)) = oldest.and_then(|name| live.remove(&name)) else {
                return Err(Error::Unreachable("the server has too many clients; try again later".into()));
            };
            evicted.end();
            allocation.absorb(its_allocation);
        }
        live.insert((volume, session.key.0), (Arc::clone(&session), allocation));
        tokio::spawn(Arc::clone(self).run_agent(volume, Arc::clone(&session)));
        Ok(session)
    }

    /// The session's task. It counts heartbeats and not time, so that a server which was itself paused for a while does
    /// not take that for its clients' silence.
    async fn run_agent(self: Arc<Self>, volume: VolumeId, session: Arc<Session>) {
        let (heartbeat, mut silence) = (super::heartbeat_period(self.lease), Duration::ZERO);
        let mut heartbeats = tokio::time::interval(heartbeat);
        heartbeats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        while silence < super::silence_allowed(self.lease) && !session.agent.has_left() {
            tokio::select! {
                () = session.goodbye.notified() => break,
                _ = heartbeats.tick() => {}
            }
            session.advance_calls();
            session.keep_within_budget();
            silence = if session.heard.swap(false, Relaxed) { Duration::ZERO } else { silence + heartbeat };
        }
        self.live.lock().remove(&(volume, session.key.0));
        // The agent goes with the last reference, once the connection has hung up.
        let ended = std::mem::take(&mut *session.state.lock());
        ended.connection.inspect(|connection| connection.notify_one());
    }
}

impl Session {
    pub fn end(&self) {
        self.goodbye.notify_one();
    }

    pub fn leadership(&self) -> Leadership {
        self.agent.leadership()
    }

    /// A call whose connection is gone must still give up its place in a queue on time.
    fn advance_calls(&self) {
        let state = self.state.lock();
        let unfinished = state.slots.values().filter(|slot| slot.answer.peek().is_none());
        let unfinished: Vec<_> = unfinished.map(|slot| slot.answer.clone()).collect();
        drop(state);
        unfinished.into_iter().for_each(|answer| drop(answer.now_or_never()));
    }

    /// A connection has ended, and its unfinished calls stay here.
    pub fn adopt_calls(&self) {
        self.state.lock().slots.values_mut().for_each(|slot| slot.is_adopted = true);
        self.keep_within_budget();
    }

    /// Ends the session if it keeps more than it may. Its client learns that as it would of a lapsed lease.
    fn keep_within_budget(&self) {
        let slots = &mut self.state.lock().slots;
        // An unauthenticated client's calls have changed nothing, and so may be run again.
        slots.retain(|_, slot| slot.answer.peek().is_none() || self.is_authenticated.load(Relaxed));
        slots.shrink_to(2 * slots.len());
        let kept = slots.values().map(Slot::cost).sum::<usize>();
        let excess = kept.saturating_sub(limits::SESSION_BASELINE_BYTES);
        if (excess > 0 && !self.is_authenticated.load(Relaxed)) || !self.memory.lock().resize(excess) {
            if let Some(total) = OVER_BUDGET.record() {
                tracing::warn!(total, "ended a session whose stored calls exceed its share of memory");
            }
            self.end();
        }
    }

    /// Fences the earlier connection off, so that nothing still in its buffers can run later.
    fn take_over(&self, connection: &Arc<Notify>, unanswered: &[u64]) -> bool {
        let mut state = self.state.lock();
        let Some(current) = &mut state.connection else { return false };
        std::mem::replace(current, Arc::clone(connection)).notify_one();
        state.slots.retain(|_, slot| unanswered.contains(&slot.number));
        self.heard.store(true, Relaxed);
        true
    }

    /// Starts a call of `length` bytes, or joins the run of it that an earlier connection started.
    pub fn call(
        &self,
        connection: &Arc<Notify>,
        (id, length): (CallId, usize),
        caller: Caller,
        request: Request,
    ) -> Result<Option<Job>, Malformed> {
        let unpacked = request.unpacked_bytes();
        if unpacked > limits::UNPACKED_BYTES {
            let refusal = answer_frame(id, Err(Error::too_many("names in one request")));
            return Ok(Some(Job::answered(refusal)));
        }
        let weight = length + unpacked + request.reply_bytes();
        let mut state = self.state.lock();
        if !state.connection.as_ref().is_some_and(|current| Arc::ptr_eq(current, connection)) {
            return Ok(None);
        }
        if request.is_read_only() {
            return Ok(Some(Job { weight, reply: self.answer(id, caller, request) }));
        }
        if let Some(slot) = state.slots.get(&id.slot).filter(|slot| slot.number == id.number) {
            return Ok(Some(Job { weight, reply: Box::pin(slot.answer.clone()) }));
        }
        let unfinished = state.slots.values().filter(|slot| slot.answer.peek().is_none());
        if unfinished.map(|slot| slot.weight).sum::<usize>() > limits::BYTES_IN_FLIGHT {
            return Err(Malformed("a native client has too many bytes in flight"));
        }
        let answer = self.answer(id, caller, request).shared();
        let slot = Slot { number: id.number, weight, is_adopted: false, answer: answer.clone() };
        state.slots.insert(id.slot, slot);
        Ok(Some(Job { weight, reply: Box::pin(answer) }))
    }

    fn answer(&self, id: CallId, caller: Caller, request: Request) -> Pending<'static, Frame> {
        let agent = Arc::clone(&self.agent);
        let is_authenticated = request.shows_capability().then(|| Arc::clone(&self.is_authenticated));
        // These requests only wait for events in this process, so they must not delay its exit.
        let only_waits = matches!(
            request,
            Request::Watch(_)
                | Request::ReadChanges(_)
                | Request::Follow(_)
                | Request::ReadLog(_)
                | Request::OpenInstance(_)
        );
        let answer = Box::pin(async move {
            let (number, started) = (request.number(), std::time::Instant::now());
            let result = agent.call(&caller, request).await;
            Protocol::Native.count(number, || Request::NAMES[number].into(), started, result.is_err());
            if let (Ok(_), Some(is_authenticated)) = (&result, is_authenticated) {
                is_authenticated.store(true, Relaxed);
            }
            answer_frame(id, result)
        });
        if only_waits { Box::pin(crate::pipeline::unless_draining(answer)) } else { answer }
    }
}

fn answer_frame(id: CallId, result: Result<Reply>) -> Frame {
    frames::encode(FromServer::Answer(id, result))
        .or_else(|cause| frames::encode(FromServer::Answer(id, Err(Error::invalid(cause.0)))))
        .unwrap_or_default()
}
