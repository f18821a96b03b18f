//! Accepts a bounded number of connections.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use super::Peer;
use crate::{Throttle, limits};

/// A peer that vanishes is noticed after the first of these and a few of the second.
const KEEPALIVE: (Duration, Duration) = (Duration::from_secs(30), Duration::from_secs(10));
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(100);

static FULL_LISTENERS: Throttle = Throttle::new();
static FAILED_ACCEPTS: Throttle = Throttle::new();

/// A TCP or Unix listener.
pub trait Listener: Send + Sync {
    type Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static;

    /// The next connection, and its address if it came over a network.
    fn next(&self) -> impl Future<Output = io::Result<(Self::Stream, Option<IpAddr>)>> + Send;
}

impl Listener for TcpListener {
    type Stream = TcpStream;

    async fn next(&self) -> io::Result<(TcpStream, Option<IpAddr>)> {
        let (stream, peer) = self.accept().await?;
        tune(&stream);
        Ok((stream, Some(peer.ip().to_canonical())))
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
}

/// Runs `serve` for each connection in a task of its own. Dropping the future ends them all.
pub async fn accept<L: Listener, F>(listener: L, serve: impl Fn(L::Stream, Arc<Peer>) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let vacancies = Arc::new(Semaphore::new(limits::CONNECTIONS));
    let mut connections = JoinSet::new();
    while let Ok(vacancy) = Arc::clone(&vacancies).acquire_owned().await {
        while connections.try_join_next().is_some() {}
        match listener.next().await {
            Ok((stream, address)) => {
                if vacancies.available_permits() == 0 && FULL_LISTENERS.record().is_some() {
                    tracing::warn!(
                        limit = limits::CONNECTIONS,
                        "a listener is full, and new clients must wait"
                    );
                }
                let connection = serve(stream, Peer::new(address));
                connections.spawn(async move {
                    connection.await;
                    drop(vacancy);
                });
            }
            Err(error) => {
                if let Some(total) = FAILED_ACCEPTS.record() {
                    tracing::warn!(%error, total, "cannot accept a connection");
                }
                tokio::time::sleep(PAUSE_AFTER_FAILED_ACCEPT).await;
            }
        }
    }
}
