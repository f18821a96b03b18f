//! Offers a server's volumes to clients on the network.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use helixfs_wire::{Caller, Error, Fingerprint, KeyPair, Result, Server, VolumeId};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::frames::{self, FromClient, FromServer, Hello, Welcome};
use super::server_sessions::{Session, Sessions};
use super::{circuit, tls};
use crate::meters::{Port, Protocol};
use crate::pipeline::{self, Frame, Input, Job, Malformed, Peer, ProtocolHandler};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// A server that can prove which volumes it holds.
pub trait KeyedServer: Server {
    /// The key of an id that it answers for, or with `None` its own.
    fn key_of(&self, id: Option<Fingerprint>) -> Option<KeyPair>;
}

/// How a server treats its clients.
#[derive(Clone, Debug)]
pub struct Policy {
    /// How long a client that is cut off keeps its instances and locks.
    pub lease: Duration,
    /// The gateways that are trusted to report their clients' addresses.
    pub trusted_gateways: Vec<Fingerprint>,
}

impl Default for Policy {
    fn default() -> Self {
        Self { lease: Duration::from_secs(20), trusted_gateways: Vec::new() }
    }
}

/// A future that serves `server`'s volumes until it is dropped.
pub fn serve(
    listener: TcpListener,
    server: Arc<dyn KeyedServer>,
    policy: Policy,
) -> Result<impl Future<Output = ()> + use<>> {
    let native = NativeServer::new(server, policy)?;
    Ok(pipeline::accept(listener, move |mut stream, peer| {
        let native = Arc::clone(&native);
        async move {
            if let Ok(Ok(only)) = timeout(HANDSHAKE_TIMEOUT, circuit::passed_on_for(&mut stream)).await {
                native.admit(stream, peer, only).await;
            }
        }
    }))
}

/// What [`serve`] runs, for a caller that accepts the connections itself.
pub struct NativeServer {
    acceptor: TlsAcceptor,
    server: Arc<dyn KeyedServer>,
    sessions: Arc<Sessions>,
    trusted_gateways: Vec<Fingerprint>,
}

impl NativeServer {
    pub fn new(server: Arc<dyn KeyedServer>, policy: Policy) -> Result<Arc<Self>> {
        let keys = Arc::clone(&server);
        let acceptor =
            tls::acceptor(move |id| keys.key_of(id)).map_err(|error| Error::Invalid(error.to_string()))?;
        let (sessions, trusted_gateways) = (Sessions::new(policy.lease), policy.trusted_gateways);
        Ok(Arc::new(Self { acceptor, server, sessions, trusted_gateways }))
    }

    /// Serves one connection to its end.
    pub async fn serve(&self, stream: impl AsyncRead + AsyncWrite + Unpin, peer: Arc<Peer>) {
        self.admit(stream, peer, None).await;
    }

    /// `only` is the volume for which a netagent has passed the connection on.
    async fn admit(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        peer: Arc<Peer>,
        only: Option<VolumeId>,
    ) -> Option<()> {
        let greeted = timeout(HANDSHAKE_TIMEOUT, self.greet(stream, Arc::clone(&peer), only)).await;
        let (stream, native) = greeted.ok()??;
        let hang_up = Arc::clone(&native.hang_up);
        // Calls that are under way stay with the session.
        tokio::select! {
            () = pipeline::serve_connection(stream, peer, native) => Some(()),
            () = hang_up.notified() => None,
        }
    }

    async fn greet<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
        peer: Arc<Peer>,
        only: Option<VolumeId>,
    ) -> Option<(TlsStream<S>, Native)> {
        let mut stream = self.acceptor.accept(stream).await.ok()?;
        let connection = Some(stream.get_ref().1).filter(|connection| tls::speaks_our_version(connection))?;
        let volume =
            tls::id_named(connection.server_name()?).filter(|id| only.is_none_or(|only| only == *id))?;
        let is_trusted = tls::peer_id(connection).is_some_and(|id| self.trusted_gateways.contains(&id));

        let hello: Hello = frames::receive_greeting(&mut stream).await.ok()?;
        let (hang_up, lease) = (Arc::new(Notify::new()), self.sessions.lease);
        let session = self.sessions.join(&*self.server, volume, &hello, &peer, &hang_up).await;
        let welcome = session.clone().map(|session| Welcome {
            session: session.key,
            lease,
            leadership: session.leadership(),
        });
        frames::send_greeting(&mut stream, welcome, &[]).await.ok()?;
        let origin = match (hello.relays, is_trusted) {
            // Addresses on another LAN say nothing here, whoever vouches for them.
            _ if only.is_some() => Origin::Netagent,
            (false, _) => Origin::Client,
            (true, true) => Origin::TrustedGateway,
            (true, false) => Origin::OtherGateway,
        };

        let (period, sent_at) = (super::heartbeat_period(lease) / 2, Instant::now());
        let (session, unread, may_unpack) = (session.ok()?, 0, false);
        let native = Native { session, volume, peer, origin, hang_up, period, sent_at, unread, may_unpack };
        Some((stream, native))
    }
}

#[derive(Clone, Copy)]
enum Origin {
    Client,
    TrustedGateway,
    OtherGateway,
    Netagent,
}

impl Origin {
    /// Replaces the addresses in `caller` with those that can be believed.
    fn set_addresses(self, caller: &mut Caller, peer: &Peer) {
        (caller.address, caller.gateway) = match self {
            Self::Client => (peer.address, None),
            Self::TrustedGateway => (caller.address, peer.address),
            Self::OtherGateway | Self::Netagent => (None, peer.address),
        };
        let own = peer.reached_at.filter(|_| !matches!(self, Self::Netagent));
        caller.reached_at = own.map(|own| own.ip().to_canonical());
    }
}

struct Native {
    session: Arc<Session>,
    volume: VolumeId,
    peer: Arc<Peer>,
    origin: Origin,
    hang_up: Arc<Notify>,
    /// The least time between two heartbeats, and when the last was sent.
    period: Duration,
    sent_at: Instant,
    /// The input that was left last time. Any more, even part of a frame, is a sign of life.
    unread: usize,
    /// Memory has been granted for whatever the next message decodes into.
    may_unpack: bool,
}

impl Native {
    /// Renews the lease, and now and then tells the client so.
    fn renew_lease(&mut self) -> Option<Job> {
        self.session.heard.store(true, Relaxed);
        if self.sent_at.elapsed() < self.period {
            return None;
        }
        self.sent_at = Instant::now();
        frames::encode(FromServer::Heartbeat(self.session.leadership())).ok().map(Job::answered)
    }
}

impl ProtocolHandler for Native {
    const PORT: Port = Port::Native;

    fn next_job(&mut self, input: &mut Input) -> Result<Option<Job>, Malformed> {
        if self.session.is_authenticated.load(Relaxed) {
            self.peer.mark_authenticated();
            self.peer.note_use(self.volume, Protocol::Native);
        }
        if std::mem::replace(&mut self.unread, input.len()) != input.len()
            && let Some(heartbeat) = self.renew_lease()
        {
            return Ok(Some(heartbeat));
        }
        loop {
            if !std::mem::take(&mut self.may_unpack)
                && let Some(weight) = frames::weight_ahead(input)
            {
                // A job that does nothing but wait for that memory.
                self.may_unpack = true;
                return Ok(Some(Job { weight, ..Job::answered(Frame::new()) }));
            }
            let Some(message) = frames::decode(input)? else { return Ok(None) };
            let length = std::mem::replace(&mut self.unread, input.len()) - input.len();
            match message {
                FromClient::Call(id, mut caller, request) => {
                    self.origin.set_addresses(&mut caller, &self.peer);
                    return self.session.call(&self.hang_up, (id, length), caller, request);
                }
                FromClient::Heartbeat => {}
                FromClient::Goodbye => self.session.end(),
            }
        }
    }

    fn hang_up(&mut self) {
        // The session will not outlast this process, so its answers have to leave now.
        if !self.peer.is_draining() {
            self.hang_up.notify_one();
        }
    }
}

impl Drop for Native {
    fn drop(&mut self) {
        self.session.adopt_calls();
    }
}
