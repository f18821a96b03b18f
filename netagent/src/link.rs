//! Keeps a connection to the other netagent.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::stream::{FuturesUnordered, StreamExt};
use helixfs_net::transport::circuit::Rejection;
use helixfs_wire::{Error, Result, Throttle};
use parking_lot::Mutex;
use quinn::{Connection, Endpoint, RecvStream, SendStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};

use crate::quic::{End, Quic, WRONG_KEY, alert_of, explain};
use crate::{LinkKey, limits};

/// The first byte of each stream.
#[derive(Clone, Copy)]
pub enum StreamKind {
    /// A client's bytes follow.
    Circuit = 1,
    /// The answer is the offered volumes, in postcard.
    Listing = 2,
}

#[derive(Default)]
pub struct Link {
    /// New streams go to the last.
    connections: watch::Sender<Vec<Connection>>,
    failure: Mutex<Option<String>>,
    refusals: Throttle,
}

impl Link {
    /// Waits a little for a link that is down, so that a client is back as soon as the link is.
    pub async fn open(&self, kind: StreamKind) -> Result<(SendStream, RecvStream)> {
        let mut connections = self.connections.subscribe();
        let open = async {
            let connection = connections.wait_for(|all| !all.is_empty()).await.ok()?.last()?.clone();
            let (mut send, receive) = connection.open_bi().await.ok()?;
            send.write_all(&[kind as u8]).await.ok().map(|()| (send, receive))
        };
        timeout(limits::LINK_TIMEOUT, open).await.ok().flatten().ok_or_else(|| self.outage())
    }

    pub fn is_up(&self) -> bool {
        !self.connections.borrow().is_empty()
    }

    /// What a client is told while the link is down.
    pub fn rejection(&self) -> Rejection {
        let has_wrong_key = self.failure.lock().as_deref() == Some(WRONG_KEY);
        if has_wrong_key { Rejection::WrongLinkKey } else { Rejection::OutOfReach }
    }

    pub fn outage(&self) -> Error {
        let cause = self.failure.lock().clone().unwrap_or("the other netagent has not connected yet".into());
        Error::Unreachable(format!("the link is down: {cause}"))
    }

    /// `serve` answers the other end's streams on one connection.
    pub fn run<S, F>(
        self: Arc<Self>,
        key: &LinkKey,
        end: End,
        serve: S,
    ) -> Result<impl Future<Output = ()> + use<S, F>>
    where
        S: Fn(Connection) -> F,
        F: Future<Output = ()> + Send + 'static,
    {
        let unusable =
            |error: &dyn std::fmt::Display| Error::Invalid(format!("cannot set up the link: {error}"));
        let quic = Quic::new(key, &end).map_err(|error| unusable(&error))?;
        Ok(match end {
            End::Accepts(socket) => {
                self.accept(quic.listen(socket).map_err(|error| unusable(&error))?, serve).left_future()
            }
            End::Dials(peer) => async move {
                loop {
                    let connection = self.dial(&quic, &peer).await;
                    Arc::clone(&self).hold(connection.clone(), serve(connection)).await;
                }
            }
            .right_future(),
        })
    }

    async fn accept<F>(self: Arc<Self>, endpoint: Endpoint, serve: impl Fn(Connection) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (mut handshakes, mut held) = (FuturesUnordered::new(), JoinSet::new());
        loop {
            tokio::select! {
                incoming = endpoint.accept() => match (incoming, handshakes.len()) {
                    (None, _) => return,
                    (Some(incoming), limits::HANDSHAKES..) => incoming.ignore(),
                    (Some(incoming), limits::UNPROVEN_HANDSHAKES..) if !incoming.remote_address_validated() => drop(incoming.retry()),
                    (Some(incoming), _) => handshakes.push(async move {
                        (incoming.remote_address(), timeout(limits::IDLE_TIMEOUT, incoming).await)
                    }),
                },
                Some((peer, outcome)) = handshakes.next() => match outcome {
                    Ok(Ok(connection)) => drop(held.spawn(Arc::clone(&self).hold(connection.clone(), serve(connection)))),
                    // The other end also drops its spare attempts, which is not worth logging.
                    Ok(Err(error)) if alert_of(&error).is_some() => {
                        let cause = explain(error);
                        if let Some(total) = self.refusals.record() {
                            tracing::warn!(%peer, %cause, total, "refused a link");
                        }
                        *self.failure.lock() = Some(cause);
                    }
                    _ => {}
                },
                Some(_) = held.join_next() => {}
            }
        }
    }

    /// Attempts overlap, so that one which met the outage does not delay the next.
    async fn dial(&self, quic: &Quic, peer: &str) -> Connection {
        let (start, mut attempts) = (Instant::now(), FuturesUnordered::new());
        let mut next = start + limits::PAUSES[0];
        loop {
            tokio::select! {
                () = sleep_until(next) => {
                    attempts.push(quic.dial(peer));
                    let pause = start.elapsed() / limits::OUTAGE_PER_PAUSE;
                    next = Instant::now() + pause.clamp(limits::PAUSES[0], limits::PAUSES[1]);
                }
                Some(attempt) = attempts.next() => match attempt {
                    Ok(connection) => return connection,
                    Err(cause) => {
                        let is_news = self.failure.lock().replace(cause.clone()).as_ref() != Some(&cause);
                        if is_news && self.refusals.record().is_some() {
                            tracing::warn!(%peer, %cause, "cannot make the link, and will keep trying");
                        }
                    }
                },
            }
        }
    }

    /// Lets clients use a connection for as long as it lasts.
    async fn hold(self: Arc<Self>, connection: Connection, serving: impl Future<Output = ()>) {
        let peer = connection.remote_address();
        self.connections.send_modify(|all| {
            if all.len() >= limits::CONNECTIONS {
                all.remove(0).close(0_u32.into(), b"");
            }
            all.push(connection.clone());
        });
        tracing::info!(%peer, "the link is up");
        let cause = explain(tokio::join!(serving, connection.closed()).1);
        self.connections.send_modify(|all| all.retain(|other| other.stable_id() != connection.stable_id()));
        if !self.is_up() {
            tracing::warn!(%peer, %cause, "the link is down");
            *self.failure.lock() = Some(cause);
        }
    }
}
