//! Accepts a bounded number of connections, and shares the slots fairly among their sources.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use helixfs_wire::Throttle;
use helixfs_wire::descriptors::{self, Descriptor};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio::task::{AbortHandle, Id, JoinSet};
use tokio::time::Instant;

use super::{Peer, drain};
use crate::{Allocation, FairShare, limits};

/// A peer that vanishes is noticed after the first of these and a few of the second.
const KEEPALIVE: (Duration, Duration) = (Duration::from_secs(30), Duration::from_secs(10));
/// The kernel asks for more when half of this is left to send. Otherwise it takes MiBs at a time, which no budget
/// counts, and a slow reader seems to have stalled in between.
const UNSENT_BYTES: u32 = 2 * limits::STALL_BYTES as u32;
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(100);

static FULL_LISTENERS: Throttle = Throttle::new();
static FAILED_ACCEPTS: Throttle = Throttle::new();

/// A TCP or Unix listener.
pub trait Listener: Send + Sync {
    type Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static;

    /// The next connection, and its address if it came over a network.
    fn next(&self) -> impl Future<Output = io::Result<(Self::Stream, Option<IpAddr>)>> + Send;

    fn own_address(_stream: &Self::Stream) -> Option<SocketAddr> {
        None
    }
}

impl Listener for TcpListener {
    type Stream = TcpStream;

    async fn next(&self) -> io::Result<(TcpStream, Option<IpAddr>)> {
        let (stream, peer) = self.accept().await?;
        tune(&stream);
        Ok((stream, Some(peer.ip().to_canonical())))
    }

    fn own_address(stream: &TcpStream) -> Option<SocketAddr> {
        stream.local_addr().ok()
    }
}

impl Listener for UnixListener {
    type Stream = UnixStream;

    async fn next(&self) -> io::Result<(UnixStream, Option<IpAddr>)> {
        Ok((self.accept().await?.0, None))
    }
}

/// Sends small writes at once, and notices a peer that has vanished.
pub fn tune(stream: &TcpStream) {
    // These fail only on a connection that is already dead, which its first read will show.
    let _ = stream.set_nodelay(true);
    let keepalive = TcpKeepalive::new().with_time(KEEPALIVE.0).with_interval(KEEPALIVE.1);
    let _ = SockRef::from(stream).set_tcp_keepalive(&keepalive);
    let _ = SockRef::from(stream).set_tcp_notsent_lowat(UNSENT_BYTES);
}

/// A connection's slot on its listener.
struct ConnectionSlot {
    allocation: Allocation,
    peer: Arc<Peer>,
    since: Instant,
    task: AbortHandle,
}

/// Leaves descriptors for the other listeners.
fn slots_allowed(most: usize) -> usize {
    (descriptors::limit() / 4).min(most)
}

/// Closes an unauthenticated connection, if fairness lets the newcomer take its slot.
fn evict_for(newcomer: &Allocation, slots: &mut HashMap<Id, ConnectionSlot>) -> Option<ConnectionSlot> {
    let unauthenticated = slots.iter().filter(|(_, slot)| !slot.peer.is_authenticated());
    let id =
        newcomer.eviction_candidate(unauthenticated.map(|(id, slot)| (*id, &slot.allocation, slot.since)))?;
    slots.remove(&id).inspect(|slot| slot.task.abort())
}

/// Runs `serve` for each connection in a task of its own, which may be evicted until its peer is authenticated.
/// Dropping the future ends them all. It never returns, not even after a [drain](drain::drain).
pub async fn accept<L: Listener, F>(listener: L, serve: impl Fn(L::Stream, Arc<Peer>) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    accept_at_most(limits::CONNECTIONS, listener, serve).await;
}

/// As [`accept`], with fewer slots.
pub async fn accept_at_most<L: Listener, F>(
    most: usize,
    listener: L,
    serve: impl Fn(L::Stream, Arc<Peer>) -> F,
) where
    F: Future<Output = ()> + Send + 'static,
{
    let limit = slots_allowed(most);
    let (fair_share, mut slots, mut connections) = (FairShare::new(limit), HashMap::new(), JoinSet::new());
    let mut notice = drain::notice();
    loop {
        let next = tokio::select! {
            next = listener.next() => next,
            _ = notice.wait_for(|is_draining| *is_draining) => break,
        };
        while let Some(ended) = connections.try_join_next_with_id() {
            slots.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
        }
        match next {
            Ok((stream, address)) => {
                let peer = Peer::new(address, L::own_address(&stream));
                let (mut allocation, descriptor) = (fair_share.allocation(peer.source()), Descriptor::take());
                if descriptor.is_none() || !allocation.resize(1) {
                    let evicted = evict_for(&allocation, &mut slots);
                    if let Some(total) = FULL_LISTENERS.record() {
                        let closed = if evicted.is_some() { "an unauthenticated one" } else { "the new one" };
                        let from = address.map(tracing::field::display);
                        tracing::warn!(from, limit, total, "too many connections; closed {closed}");
                    }
                    let Some(evicted) = evicted else { continue };
                    allocation.absorb(evicted.allocation);
                    // The evicted connection's descriptor is free only once its task has run.
                    tokio::task::yield_now().await;
                }
                let (served, descriptor) =
                    (serve(stream, Arc::clone(&peer)), descriptor.unwrap_or_else(Descriptor::count));
                let task = connections.spawn(async move {
                    served.await;
                    drop(descriptor);
                });
                slots.insert(task.id(), ConnectionSlot { allocation, peer, since: Instant::now(), task });
            }
            Err(error) => {
                if let Some(total) = FAILED_ACCEPTS.record() {
                    tracing::warn!(%error, total, "cannot accept a connection");
                }
                tokio::time::sleep(PAUSE_AFTER_FAILED_ACCEPT).await;
            }
        }
    }
    drop(listener);
    slots.values().for_each(|slot| slot.peer.start_draining());
    while connections.join_next().await.is_some() {}
    drop(notice);
    std::future::pending().await
}
