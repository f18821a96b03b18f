//! Carries requests between the servers, the arbiter and the clients: late, out of order, or not at all.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::stream::{FuturesUnordered, StreamExt};
use helixfs_store::simulation;
use helixfs_volumes::{Arbiter, Found, Host, Roster};
use helixfs_wire::op::{Reply, Request};
use helixfs_wire::{Agent, Caller, Error, Leadership, Pending, Result, Server, VolumeId};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::Flaw;

/// Servers have the numbers below this, and clients those above.
pub const ARBITER: usize = 3;
/// After so long without an answer, a connection counts as dead.
const SILENCE: Duration = Duration::from_secs(3);
/// How long a search goes on once it has found a primary that does not serve.
const SEARCH_TIME: Duration = Duration::from_millis(300);

type Delivery = Box<dyn FnOnce() + Send>;

pub struct Network {
    state: Mutex<State>,
    record: Mutex<(Roster, i64)>,
    pub flaw: Option<Flaw>,
}

struct State {
    now: u64,
    random: fastrand::Rng,
    sent: u64,
    /// By when each is due, and then in the order of sending.
    under_way: BTreeMap<(u64, u64), ((usize, usize), Delivery)>,
    cut: BTreeSet<(usize, usize)>,
    running: BTreeMap<usize, (Arc<Host>, Handle)>,
}

fn unreachable<T>() -> Result<T> {
    Err(Error::Unreachable("simulated".into()))
}

impl Network {
    pub fn new(seed: u64, flaw: Option<Flaw>) -> Arc<Self> {
        let (under_way, cut, running) = Default::default();
        let state =
            State { now: 0, random: fastrand::Rng::with_seed(seed), sent: 0, under_way, cut, running };
        Arc::new(Self { state: state.into(), record: Mutex::default(), flaw })
    }

    /// The true time, in milliseconds.
    pub fn now(&self) -> u64 {
        self.state.lock().now
    }

    pub fn set_server(&self, number: usize, server: Option<(Arc<Host>, Handle)>) {
        let running = &mut self.state.lock().running;
        running.remove(&number);
        running.extend(server.map(|server| (number, server)));
    }

    /// One direction only.
    pub fn cut(&self, from: usize, to: usize) {
        self.state.lock().cut.insert((from, to));
    }

    /// Half of what has been held up still arrives.
    pub fn heal(&self) {
        let State { under_way, cut, random, .. } = &mut *self.state.lock();
        let lost =
            Vec::from_iter(under_way.extract_if(.., |_, (link, _)| cut.contains(link) && random.bool()));
        // Their senders hear nothing until they time out.
        under_way.extend(lost.into_iter().map(|((_, sent), message)| ((u64::MAX, sent), message)));
        cut.clear();
    }

    pub fn advance(&self, milliseconds: u64) {
        let due = {
            let State { now, under_way, cut, .. } = &mut *self.state.lock();
            *now += milliseconds;
            Vec::from_iter(under_way.extract_if(..(*now + 1, 0), |_, (link, _)| !cut.contains(link)))
        };
        due.into_iter().for_each(|(_, (_, deliver))| deliver());
    }

    /// Messages hold agents, which hold the network.
    pub fn clear(&self) {
        let _dropped = std::mem::take(&mut self.state.lock().under_way);
    }

    fn send(&self, link: (usize, usize), delivery: impl FnOnce() + Send + 'static) {
        let State { now, random, sent, under_way, .. } = &mut *self.state.lock();
        let longest = if random.u8(..50) == 0 { 400 } else { 10 };
        *sent += 1;
        under_way.insert((*now + random.u64(..longest), *sent), (link, Box::new(delivery)));
    }

    /// `serve` runs when the request arrives, and is given the way to answer.
    async fn exchange<T: Send + 'static>(
        self: &Arc<Self>,
        (from, to): (usize, usize),
        serve: impl FnOnce(&Self, Box<dyn FnOnce(Result<T>) + Send>) + Send + 'static,
    ) -> Result<T> {
        let ((answer, answered), network, back) = (oneshot::channel(), Arc::clone(self), Arc::clone(self));
        let reply = move |outcome| back.send((to, from), move || drop(answer.send(outcome)));
        self.send((from, to), move || serve(&network, Box::new(reply)));
        timeout(SILENCE, answered).await.ok().and_then(Result::ok).unwrap_or_else(unreachable)
    }

    /// Runs `work` on a server, by that server's clock.
    async fn call<T: Send + 'static>(
        self: &Arc<Self>,
        (from, to): (usize, usize),
        work: impl FnOnce(Arc<Host>) -> Pending<'static, Result<T>> + Send + 'static,
    ) -> Result<T> {
        let server = move |network: &Self| network.state.lock().running.get(&to).cloned();
        if simulation::is_blocking() {
            let is_cut = [(from, to), (to, from)].iter().any(|link| self.state.lock().cut.contains(link));
            let Some((host, runtime)) = server(self).filter(|_| !is_cut) else { return unreachable() };
            let _by_its_clock = runtime.enter();
            return work(host).now_or_never().unwrap_or_else(unreachable);
        }
        self.exchange((from, to), move |network, reply| match server(network) {
            Some((host, runtime)) => drop(runtime.spawn(async move { reply(work(host).await) })),
            None => reply(unreachable()),
        })
        .await
    }
}

/// The network as one participant sees it.
#[derive(Clone)]
pub struct Endpoint {
    pub network: Arc<Network>,
    pub number: usize,
}

impl Endpoint {
    /// With `is_mount`, the server's own gateway is asked, which also serves its mirrors.
    pub async fn open(&self, server: usize, volume: VolumeId, is_mount: bool) -> Result<Arc<dyn Agent>> {
        let (link, network) = ((self.number, server), Arc::clone(&self.network));
        let open = async move |host: Arc<Host>| {
            let agent = if is_mount { host.mounting_agent(volume) } else { host.agent(volume).await }?;
            Ok(Session { network, link, host: Arc::downgrade(&host), leadership: agent.leadership(), agent })
        };
        Ok(Arc::new(self.network.call(link, move |host| Box::pin(open(host))).await?))
    }
}

impl helixfs_volumes::Network for Endpoint {
    fn search(&self, volume: VolumeId, _: Vec<String>) -> Found<'_> {
        Box::pin(async move {
            let others = (0..ARBITER).filter(|server| *server != self.number);
            let attempts = FuturesUnordered::from_iter(others.map(|it| self.connect(volume, it.to_string())));
            let mut found = attempts.filter_map(|attempt| std::future::ready(attempt.ok()));
            let Some(first) = found.next().await else { return unreachable() };
            let Leadership { term, is_waiting, .. } = first.0.leadership();
            let later =
                if is_waiting { timeout(SEARCH_TIME, found.next()).await.ok().flatten() } else { None };
            Ok(later.filter(|(agent, _)| agent.leadership().term > term).unwrap_or(first))
        })
    }

    fn connect(&self, volume: VolumeId, address: String) -> Found<'_> {
        Box::pin(async move { Ok((self.open(address.parse().unwrap(), volume, false).await?, address)) })
    }
}

impl Arbiter for Endpoint {
    fn id(&self) -> Pending<'_, Result<u64>> {
        Box::pin(self.network.exchange((self.number, ARBITER), |_, reply| reply(Ok(1))))
    }

    fn get(&self, _: VolumeId) -> Pending<'_, Result<(Roster, i64)>> {
        Box::pin(
            self.network.exchange((self.number, ARBITER), |it, reply| reply(Ok(it.record.lock().clone()))),
        )
    }

    fn replace(&self, _: VolumeId, revision: i64, mut new: Roster) -> Pending<'_, Result<bool>> {
        Box::pin(self.network.exchange((self.number, ARBITER), move |network, reply| {
            let (stored, latest) = &mut *network.record.lock();
            let is_current = *latest == revision;
            if network.flaw == Some(Flaw::DropIsNotRecorded) && new.term == stored.term {
                new.in_sync =
                    Vec::from_iter(BTreeSet::from_iter(new.in_sync.iter().chain(&stored.in_sync).cloned()));
            }
            if is_current {
                (*stored, *latest) = (new, revision + 1);
            }
            reply(Ok(is_current))
        }))
    }
}

/// It ends when its server restarts.
struct Session {
    network: Arc<Network>,
    link: (usize, usize),
    host: std::sync::Weak<Host>,
    agent: Arc<dyn Agent>,
    leadership: Leadership,
}

impl Agent for Session {
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>> {
        let (own, agent, caller, flaw) =
            (self.host.clone(), Arc::clone(&self.agent), caller.clone(), self.network.flaw);
        let serve = async move |host: Arc<Host>| {
            if own.as_ptr() != Arc::as_ptr(&host) {
                return unreachable();
            }
            let mut reply = agent.call(&caller, request).await?;
            if let (Reply::Follow(reply), Some(Flaw::MirrorIsNotAwaited)) = (&mut reply, flaw) {
                reply.is_in_sync = reply.lease.map(|_| true).or(reply.is_in_sync);
            }
            Ok(reply)
        };
        Box::pin(self.network.call(self.link, move |host| Box::pin(serve(host))))
    }

    fn leadership(&self) -> Leadership {
        self.leadership
    }
}
