//! The server's side of sessions. Each has a task, which ends its agent when the lease runs out.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::{FutureExt, Shared};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::MissedTickBehavior;

use super::frames::{self, CallId, FromServer, Hello, SessionKey};
use crate::op::Request;
use crate::pipeline::{Frame, Job, Malformed};
use crate::{Agent, Caller, Error, Pending, Result, Seal, Server, VolumeId, limits};

/// A volume, and the bytes of a session's key.
type SessionName = (VolumeId, [u8; 16]);

pub(super) struct Sessions {
    pub lease: Duration,
    live: Mutex<HashMap<SessionName, Arc<Session>>>,
}

pub(super) struct Session {
    pub key: SessionKey,
    /// Set by any input, and cleared by the session's task.
    pub heard: AtomicBool,
    /// It has shown a capability.
    pub welcome: Arc<AtomicBool>,
    agent: Arc<dyn Agent>,
    state: Mutex<State>,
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
    answer: Shared<Pending<'static, Frame>>,
}

impl Sessions {
    pub fn new(lease: Duration) -> Arc<Self> {
        Arc::new(Self { lease, live: Mutex::default() })
    }

    /// Gives `connection` the session that it asks for, or else a new one.
    pub async fn join(
        self: &Arc<Self>,
        server: &dyn Server,
        volume: VolumeId,
        hello: &Hello,
        connection: &Arc<Notify>,
    ) -> Result<Arc<Session>> {
        let earlier = hello.resume.and_then(|key| self.live.lock().get(&(volume, key.0)).cloned());
        if let Some(session) = earlier.filter(|session| session.take_over(connection, &hello.unanswered)) {
            return Ok(session);
        }
        let session = Arc::new(Session {
            key: Seal(crate::random()?),
            heard: AtomicBool::new(true),
            welcome: Arc::default(),
            agent: server.agent(volume).await?,
            state: Mutex::new(State { connection: Some(Arc::clone(connection)), slots: HashMap::new() }),
            goodbye: Notify::new(),
        });
        let mut live = self.live.lock();
        if live.len() >= limits::SESSIONS {
            let stranger = live.extract_if(|_, session| !session.welcome.load(Relaxed)).next();
            stranger.ok_or_else(|| Error::Unreachable("the server has too many clients".into()))?.1.end();
        }
        live.insert((volume, session.key.0), Arc::clone(&session));
        tokio::spawn(Arc::clone(self).run_agent(volume, Arc::clone(&session)));
        Ok(session)
    }

    /// The agent's task. It counts beats and not time, so that a server which was itself stopped
    /// for a while does not take that for its clients' silence.
    async fn run_agent(self: Arc<Self>, volume: VolumeId, session: Arc<Session>) {
        let (beat, mut silence) = (super::beat_of(self.lease), Duration::ZERO);
        let mut beats = tokio::time::interval(beat);
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        while silence < super::silence_allowed(self.lease) {
            tokio::select! {
                () = session.goodbye.notified() => break,
                _ = beats.tick() => {}
            }
            session.advance_calls();
            silence = if session.heard.swap(false, Relaxed) { Duration::ZERO } else { silence + beat };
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

    /// A call whose connection is gone must still give up its place in a queue on time.
    fn advance_calls(&self) {
        let state = self.state.lock();
        let unfinished = state.slots.values().filter(|slot| slot.answer.peek().is_none());
        let unfinished: Vec<_> = unfinished.map(|slot| slot.answer.clone()).collect();
        drop(state);
        unfinished.into_iter().for_each(|answer| drop(answer.now_or_never()));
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

    /// Starts a call of `length` bytes, or takes up its earlier sending.
    pub fn call(
        &self,
        connection: &Arc<Notify>,
        (id, length): (CallId, usize),
        caller: Caller,
        request: Request,
    ) -> Result<Option<Job>, Malformed> {
        let weight = length + request.reply_bytes();
        let mut state = self.state.lock();
        if !state.connection.as_ref().is_some_and(|current| Arc::ptr_eq(current, connection)) {
            return Ok(None);
        }
        if request.only_looks() {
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
        state.slots.insert(id.slot, Slot { number: id.number, weight, answer: answer.clone() });
        Ok(Some(Job { weight, reply: Box::pin(answer) }))
    }

    fn answer(&self, id: CallId, caller: Caller, request: Request) -> Pending<'static, Frame> {
        let agent = Arc::clone(&self.agent);
        let welcome = request.shows_capability().then(|| Arc::clone(&self.welcome));
        Box::pin(async move {
            let result = agent.call(&caller, request).await;
            if let (Ok(_), Some(welcome)) = (&result, welcome) {
                welcome.store(true, Relaxed);
            }
            frames::encode(FromServer::Answer(id, result))
                .or_else(|cause| frames::encode(FromServer::Answer(id, Err(Error::invalid(cause.0)))))
                .unwrap_or_default()
        })
    }
}
