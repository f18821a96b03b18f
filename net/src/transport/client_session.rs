//! The client's side of a session: a task that carries its calls over one connection after another.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use helixfs_wire::limits::FRAME;
use helixfs_wire::op::{Reply, Request};
use helixfs_wire::{Agent, Caller, Error, Leadership, Pending, Result, Throttle, VolumeId};
use tokio::io::AsyncWriteExt;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::{MissedTickBehavior, sleep, timeout};

use super::calls::{Calls, Submitted};
use super::dial::{Dialled, Dialler, Greeted};
use super::frames::{self, FromClient, FromServer, Hello, Welcome};
use crate::limits;
use crate::pipeline::{Input, Output};

/// Heartbeats without a byte from the server, after which a connection is taken to be dead.
const MISSED_HEARTBEATS: u32 = 4;
/// How long an outage holds a gateway's calls up. Its clients share connections between volumes.
const GATEWAY_TIMEOUT: Duration = Duration::from_secs(1);
/// Likewise if a mirror is about to take over. Clients that are told to retry would back off for longer than that takes.
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(6);
/// While calls get no sign of life, other servers are asked this often whether they have taken the volume over.
const PROBE_PAUSE: Duration = Duration::from_millis(250);
/// So many of those pauses pass before a heartbeat is sent early, and twice as many before the first probe.
const QUIET_PAUSES: u32 = 2;
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
const FIRST_PAUSE: Duration = Duration::from_millis(20);

/// A gateway has a session with a volume for each 9P mount, and they all fail together.
static OUTAGES: Throttle = Throttle::new();
static RETURNS: Throttle = Throttle::new();

/// `calls` have been sent with the greeting.
pub(super) fn start(
    dialler: Dialler,
    volume: VolumeId,
    (dialled, welcome): Greeted,
    calls: Calls,
) -> Arc<dyn Agent> {
    let (outbox, inbox) = mpsc::unbounded_channel();
    tokio::spawn(ClientSession { dialler, volume, welcome, inbox, calls }.run(dialled));
    let (slots, bytes) = (Semaphore::new(limits::CALLS.into()), Semaphore::new(limits::CALL_BYTES));
    Arc::new(RemoteAgent { leadership: welcome.leadership, outbox, slots: slots.into(), bytes: bytes.into() })
}

pub fn stopped() -> Error {
    Error::Unreachable("the connection's task has stopped".into())
}

struct RemoteAgent {
    /// As it was when the session began.
    leadership: Leadership,
    /// Bounded by `slots`.
    outbox: mpsc::UnboundedSender<Submitted>,
    slots: Arc<Semaphore>,
    bytes: Arc<Semaphore>,
}

impl RemoteAgent {
    async fn exchange(&self, caller: &Caller, request: Request) -> Option<Result<Reply>> {
        let weight = request.reply_bytes() + request.data_bytes();
        let bytes = Arc::clone(&self.bytes).acquire_many_owned(weight.min(FRAME) as u32).await.ok()?;
        let permits = Some([bytes, Arc::clone(&self.slots).acquire_owned().await.ok()?]);
        let (answer, answered) = oneshot::channel();
        self.outbox.send(Submitted { caller: caller.clone(), request, answer, permits }).ok()?;
        answered.await.ok()
    }
}

impl Agent for RemoteAgent {
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>> {
        Box::pin(async move { self.exchange(caller, request).await.unwrap_or_else(|| Err(stopped())) })
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn leadership(&self) -> Leadership {
        self.leadership
    }
}

struct ClientSession {
    dialler: Dialler,
    volume: VolumeId,
    welcome: Welcome,
    inbox: mpsc::UnboundedReceiver<Submitted>,
    calls: Calls,
}

impl ClientSession {
    async fn run(mut self, mut dialled: Dialled) {
        let mut output = Output::default();
        let ending = loop {
            let address = dialled.address.clone();
            let next = match self.run_connection(dialled, std::mem::take(&mut output)).await {
                Ok(None) => return,
                Ok(Some(successor)) => Ok(successor),
                Err(error) => {
                    let lost = format!("lost the connection to the server at {address}: {error}");
                    tracing::debug!(volume = %self.volume, "{lost}");
                    self.reconnect(Error::Unreachable(lost)).await
                }
            };
            let earlier = self.welcome.session;
            (dialled, self.welcome) = match next {
                Ok(connected) => connected,
                Err(ending) => break ending,
            };
            if self.welcome.session != earlier {
                let ended =
                    format!("the server at {address} restarted or was replaced, or the lease ran out");
                if !self.dialler.relays {
                    break Error::Unreachable(ended);
                }
                self.calls.fail_in_doubt(&Error::Unreachable(ended));
            }
            self.calls.send_all().for_each(|frame| output.push(frame));
        };
        self.calls.fail_all(&ending);
        while let Some(call) = self.inbox.recv().await {
            // The caller may have given up.
            let _ = call.answer.send(Err(ending.clone()));
        }
    }

    /// Returns once the agent has been dropped, or with the server that has taken the volume over.
    async fn run_connection(&mut self, dialled: Dialled, mut output: Output) -> io::Result<Option<Greeted>> {
        let (dialler, volume, term) = (self.dialler.clone(), self.volume, self.welcome.leadership.term);
        let (mut probes, mut next_probe, mut quiet_pauses) =
            (FuturesUnordered::new(), pin!(sleep(PROBE_PAUSE)), 0);
        let (mut reader, mut writer) = tokio::io::split(dialled.stream);
        let mut input = Input::default();
        let heartbeat = super::heartbeat_period(self.welcome.lease);
        let (mut heartbeats, mut missed_heartbeats) =
            (tokio::time::interval_at(tokio::time::Instant::now() + heartbeat, heartbeat), 0);
        heartbeats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let has_output = !output.is_sent();
            tokio::select! {
                biased;
                _ = heartbeats.tick() => {
                    missed_heartbeats += 1;
                    if missed_heartbeats > MISSED_HEARTBEATS {
                        return Err(io::ErrorKind::TimedOut.into());
                    }
                    output.push(frames::encode(FromClient::Heartbeat).unwrap_or_default());
                }
                () = &mut next_probe, if self.calls.are_any() || self.welcome.leadership.is_waiting => {
                    next_probe.set(sleep(PROBE_PAUSE));
                    quiet_pauses += 1;
                    if quiet_pauses == QUIET_PAUSES + 1 {
                        output.push(frames::encode(FromClient::Heartbeat).unwrap_or_default());
                    }
                    if quiet_pauses > 2 * QUIET_PAUSES || self.welcome.leadership.is_waiting {
                        probes.push(timeout(PROBE_TIMEOUT, dialler.successor(volume, &dialled.address, term)));
                    }
                }
                Some(probed) = probes.next() => if let Ok(Some(successor)) = probed {
                    return Ok(Some(successor));
                },
                call = self.inbox.recv() => match call {
                    Some(call) => output.push(self.calls.add(call, true)),
                    None => break,
                },
                sent = poll_fn(|context| output.poll_send(Pin::new(&mut writer), context)), if has_output => sent?,
                count = poll_fn(|context| input.poll_read(&mut reader, context)) => {
                    if count? == 0 {
                        return Err(io::ErrorKind::UnexpectedEof.into());
                    }
                    (missed_heartbeats, quiet_pauses) = (0, 0);
                    while let Some(message) = frames::decode(&mut input).map_err(io::Error::other)? {
                        match message {
                            FromServer::Answer(id, result) => self.calls.answer(id, result),
                            FromServer::Heartbeat(leadership) => self.welcome.leadership = leadership,
                        }
                    }
                }
            }
        }
        output.push(frames::encode(FromClient::Goodbye).unwrap_or_default());
        let leave = async {
            poll_fn(|context| output.poll_send(Pin::new(&mut writer), context)).await?;
            writer.shutdown().await
        };
        // Should this fail, the lease ends the session.
        let _ = timeout(heartbeat, leave).await;
        Ok(None)
    }

    /// Starts an attempt at every heartbeat without giving up on earlier ones. So the session is back within a
    /// heartbeat of the network, however slow a handshake is.
    async fn reconnect(&mut self, mut cause: Error) -> Result<Greeted> {
        let (dialler, volume, lease) = (self.dialler.clone(), self.volume, self.welcome.lease);
        let has_standby = self.welcome.leadership.has_standby;
        let timeout = match (dialler.relays, has_standby) {
            (false, _) => super::silence_allowed(lease),
            (true, false) => GATEWAY_TIMEOUT,
            (true, true) => FAILOVER_TIMEOUT,
        };
        let (mut overdue, mut is_overdue) = (pin!(sleep(timeout)), false);
        let (mut attempts, mut pause, mut next) =
            (FuturesUnordered::new(), FIRST_PAUSE, pin!(sleep(FIRST_PAUSE)));
        let mut greeting = FuturesUnordered::new();
        loop {
            tokio::select! {
                () = &mut next => {
                    attempts.push(dialler.dial(Some(volume)));
                    let longest = if has_standby && !is_overdue { PROBE_PAUSE / 2 } else { Duration::MAX };
                    pause = super::heartbeat_period(lease).min(pause * 2).min(longest);
                    next.set(sleep(pause));
                }
                Some(attempt) = attempts.next() => match attempt {
                    // One greeting at a time, as each takes the session over.
                    Ok(mut dialled) if greeting.is_empty() => {
                        let (resume, unanswered) = (Some(self.welcome.session), self.calls.numbers());
                        let hello = Hello { resume, unanswered, relays: dialler.relays };
                        greeting.push(async move { dialled.greet(hello, &[]).await.map(|welcome| (dialled, welcome)) });
                    }
                    Ok(_spare) => {}
                    Err(error) => cause = error,
                },
                Some(greeted) = greeting.next() => match greeted {
                    Ok(connected) => {
                        if is_overdue && RETURNS.record().is_some() {
                            tracing::info!(%volume, "a volume is back");
                        }
                        return Ok(connected);
                    }
                    Err(error) => cause = error,
                },
                () = &mut overdue, if !is_overdue => {
                    is_overdue = true;
                    if OUTAGES.record().is_some() {
                        tracing::warn!(%volume, %cause, "a volume is out of reach");
                    }
                }
                call = self.inbox.recv() => drop(self.calls.add(call.ok_or_else(|| cause.clone())?, false)),
            }
            if is_overdue {
                if !dialler.relays {
                    return Err(cause);
                }
                self.calls.fail_all(&cause);
            }
        }
    }
}
