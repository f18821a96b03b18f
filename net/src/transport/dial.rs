//! Finds the server that holds a volume, and opens a connection to it.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, FutureExt, select};
use futures_util::stream::{FuturesUnordered, StreamExt};
use helixfs_wire::{
    Agent, Caller, Error, Fingerprint, KeyPair, Pending, Refusal, Result, Server, ServerInfo, VolumeId, op,
};
use rustls::AlertDescription;
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use super::circuit::Rejection;
use super::frames::{self, Hello, Welcome};
use super::{line, tls};
use crate::pipeline;

const CONNECT_TIME: Duration = Duration::from_secs(10);
/// How long the servers that were named have before a catalog is asked too.
const HEAD_START: Duration = Duration::from_millis(500);

/// Hints of where volumes are. A wrong one costs a handshake, and does no other harm.
pub trait Catalog: Send + Sync {
    /// The addresses at which a volume is, or last was.
    fn servers_of(&self, volume: VolumeId) -> Pending<'_, Vec<String>>;
}

/// One or more servers, each at `HOST:PORT`. A volume is used wherever it proves to be.
///
/// Its agents reconnect by themselves. An agent ends with its session, when the server restarts or
/// has been out of reach for longer than the lease, and all its calls then fail as
/// [`Unreachable`](Error::Unreachable). So changes that were lost cannot go unnoticed.
#[derive(Clone)]
pub struct RemoteServer {
    addresses: Arc<[String]>,
    catalog: Option<Arc<dyn Catalog>>,
    relay: Option<Relay>,
}

#[derive(Clone)]
struct Relay {
    key: Option<KeyPair>,
}

/// What the server at `address` says of itself, once it has proved that it is `identity`.
pub async fn describe(address: &str, identity: Fingerprint) -> Result<ServerInfo> {
    match RemoteServer::new(address).agent(identity).await {
        Err(Error::Refused(Refusal::UnknownVolume)) => {
            Err(Error::Unreachable(format!("the server at {address} does not have the identity {identity}")))
        }
        host => host?.ask(&Caller::stranger(), op::DescribeServer {}).await,
    }
}

/// What whichever server answers at `address` says of itself. That is only a hint.
pub async fn describe_any(address: &str) -> Result<ServerInfo> {
    describe(address, RemoteServer::new(address).identify().await?).await
}

/// A connection on which the server has proved its id.
pub(super) struct Dialled {
    pub stream: TlsStream<TcpStream>,
    pub address: String,
}

impl RemoteServer {
    pub fn new(address: impl Into<String>) -> Self {
        Self::any_of(vec![address.into()])
    }

    pub fn any_of(addresses: Vec<String>) -> Self {
        Self { addresses: addresses.into(), catalog: None, relay: None }
    }

    /// For a gateway, which passes on other clients' requests and proves itself with `key`.
    ///
    /// Its agents never end. Their calls fail soon while the volume is out of reach, and go to a new
    /// session once it is back. Openings of the old one then give [`Lapsed`](Error::Lapsed).
    pub fn for_gateway(addresses: Vec<String>, key: Option<KeyPair>) -> Self {
        Self { relay: Some(Relay { key }), ..Self::any_of(addresses) }
    }

    /// Also looks wherever a catalog says. That forgets a server which is down, so a volume that is
    /// not found then counts as out of reach, and never as unknown.
    pub fn with_catalog(self, catalog: Option<Arc<dyn Catalog>>) -> Self {
        Self { catalog, ..self }
    }

    /// Also looks at this address.
    pub fn and(self, address: Option<String>) -> Self {
        let more = address.filter(|address| !self.addresses.contains(address));
        Self { addresses: self.addresses.iter().cloned().chain(more).collect(), ..self }
    }

    /// As [`Server::agent`], with the address at which the volume was found.
    pub async fn find(&self, volume: VolumeId) -> Result<(Arc<dyn Agent>, String)> {
        let mut dialled = self.dial(Some(volume)).await?;
        let hello = Hello { resume: None, unanswered: Vec::new(), relays: self.relays() };
        let (welcome, address) = (dialled.greet(hello).await?, dialled.address.clone());
        Ok((line::start(self.clone(), volume, dialled, welcome), address))
    }

    /// The fingerprint of whichever server answers. Nothing says that it is the one that was meant,
    /// so compare it with one learnt earlier or elsewhere before trusting it with a password.
    pub async fn identify(&self) -> Result<Fingerprint> {
        let Dialled { stream, address } = self.dial(None).await?;
        tls::peer_id(stream.get_ref().1).ok_or_else(|| Error::Unreachable(format!("{address} showed no key")))
    }

    pub(super) fn relays(&self) -> bool {
        self.relay.is_some()
    }

    pub(super) async fn dial(&self, wanted: Option<VolumeId>) -> Result<Dialled> {
        let mut named = pin!(self.dial_any(&self.addresses, wanted));
        let Some((catalog, volume)) = self.catalog.as_ref().zip(wanted) else { return named.await };
        let named = match tokio::time::timeout(HEAD_START, &mut named).await {
            Ok(Ok(dialled)) => return Ok(dialled),
            Ok(failed) => std::future::ready(failed).left_future(),
            Err(_) => named.right_future(),
        };
        let hinted = pin!(async {
            let mut hints = catalog.servers_of(volume).await;
            hints.retain(|hint| !self.addresses.contains(hint));
            self.dial_any(&hints, wanted).await
        });
        let (first, other) = match select(named, hinted).await {
            Either::Left((first, other)) => (first, other.left_future()),
            Either::Right((first, other)) => (first, other.right_future()),
        };
        let first = match first {
            Ok(dialled) => return Ok(dialled),
            Err(error) => error,
        };
        other.await.map_err(|other| match (first, other) {
            (error @ Error::Unreachable(_), _) | (_, error @ Error::Unreachable(_)) => error,
            _ => Error::Unreachable(format!("no server in the catalog holds or offers the volume {volume}")),
        })
    }

    /// Asks all at once. The volume is unknown only if every server has said so.
    async fn dial_any(&self, addresses: &[String], wanted: Option<VolumeId>) -> Result<Dialled> {
        let attempts = addresses.iter().map(|address| async move {
            let stream = in_time(self.shake_hands(address, wanted)).await;
            stream
                .map(|stream| Dialled { stream, address: address.clone() })
                .map_err(|e| explain(address, &e))
        });
        let (mut attempts, mut failure) = (FuturesUnordered::from_iter(attempts), None);
        while let Some(attempt) = attempts.next().await {
            match attempt {
                Ok(dialled) => return Ok(dialled),
                Err(Error::Refused(Refusal::UnknownVolume)) => {}
                Err(refusal @ Error::Refused(_)) => failure = failure.or(Some(refusal)),
                Err(error) => failure = Some(error),
            }
        }
        Err(failure.unwrap_or(Refusal::UnknownVolume.into()))
    }

    async fn shake_hands(&self, address: &str, wanted: Option<VolumeId>) -> io::Result<TlsStream<TcpStream>> {
        let stream = TcpStream::connect(address).await?;
        pipeline::tune(&stream);
        let name = tls::server_name(wanted).map_err(io::Error::other)?;
        let own = self.relay.as_ref().and_then(|relay| relay.key.as_ref());
        tls::connector(wanted, own).map_err(io::Error::other)?.connect(name, stream).await
    }
}

impl Dialled {
    pub async fn greet(&mut self, hello: Hello) -> Result<Welcome> {
        let exchange = async {
            frames::send_greeting(&mut self.stream, hello).await?;
            frames::receive_greeting::<Result<Welcome>>(&mut self.stream).await
        };
        in_time(exchange).await.map_err(|error| explain(&self.address, &error))?
    }
}

impl Server for RemoteServer {
    fn agent(&self, volume: VolumeId) -> Pending<'_, Result<Arc<dyn Agent>>> {
        Box::pin(async move { Ok(self.find(volume).await?.0) })
    }
}

async fn in_time<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(CONNECT_TIME, work).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
}

fn explain(address: &str, error: &io::Error) -> Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::AlertReceived(AlertDescription::AccessDenied)) => Refusal::UnknownVolume.into(),
        Some(rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol)) => {
            Error::Unreachable(format!("the server at {address} speaks another version of the protocol"))
        }
        Some(rustls::Error::AlertReceived(alert)) if *alert == Rejection::NotOffered.description() => {
            Refusal::NotOffered.into()
        }
        Some(rustls::Error::AlertReceived(alert)) if *alert == Rejection::OutOfReach.description() => {
            Error::Unreachable(format!(
                "{address} has no way to the volume now: its link is down, or the server beyond it"
            ))
        }
        Some(rustls::Error::AlertReceived(alert)) if *alert == Rejection::WrongLinkKey.description() => {
            Error::Unreachable(format!(
                "the netagent at {address} and its other end have different link keys"
            ))
        }
        Some(_) => Error::Unreachable(format!("{address} did not prove that it holds the volume: {error}")),
        None => Error::Unreachable(format!("cannot reach the server at {address}: {error}")),
    }
}
