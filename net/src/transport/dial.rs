//! Finds the server that holds a volume, and opens a connection to it.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{FutureExt, select};
use futures_util::stream::{FuturesUnordered, StreamExt};
use helixfs_wire::{Error, Escaped, KeyPair, Pending, Refusal, Result, VolumeId};
use rustls::AlertDescription;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use super::circuit::Rejection;
use super::frames::{self, Hello, Welcome};
use super::tls;
use crate::pipeline::{self, Frame};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the servers that were named have before a catalog is asked too.
const HEAD_START: Duration = Duration::from_millis(500);

const QUOTED_BYTES: u64 = 60;
const WRONG_PORT: &str = "commands go to the port of `--listen`, usually 7420";

/// Hints of where volumes are. A wrong one costs a handshake, and does no other harm.
pub trait Catalog: Send + Sync {
    /// The addresses at which a volume is, or last was.
    fn servers_of(&self, volume: VolumeId) -> Pending<'_, Vec<String>>;
}

/// A connection on which the server has proved its id.
pub(super) struct Dialled {
    pub stream: TlsStream<TcpStream>,
    pub address: String,
}

pub(super) type Greeted = (Dialled, Welcome);

/// Where to look for volumes, and as whom.
#[derive(Clone, Default)]
pub(super) struct Dialler {
    pub addresses: Arc<[String]>,
    pub catalog: Option<Arc<dyn Catalog>>,
    /// The client is a gateway, which passes on the requests of others and may prove itself with `key`.
    pub relays: bool,
    pub key: Option<KeyPair>,
    /// A server that does not have the volume is asked where its primary is.
    pub asks_the_way: bool,
    /// Sent with each greeting that starts a session, which saves a round trip.
    pub first_call: Frame,
}

impl Dialler {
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
        let (first, other) = select(named, hinted).await.factor_first();
        let Err(first) = first else { return first };
        other.await.map_err(|other| match (first, other) {
            (error @ Error::Unreachable(_), _) | (_, error @ Error::Unreachable(_)) => error,
            _ => Error::Unreachable(format!("no server in the catalog holds or offers the volume {volume}")),
        })
    }

    /// Starts a new session.
    pub(super) async fn open(&self, volume: VolumeId) -> Result<Greeted> {
        self.greet_afresh(self.dial(Some(volume)).await?).await
    }

    async fn greet_afresh(&self, mut dialled: Dialled) -> Result<Greeted> {
        let hello = Hello { resume: None, unanswered: Vec::new(), relays: self.relays };
        dialled.greet(hello, &self.first_call).await.map(|welcome| (dialled, welcome))
    }

    /// Starts a session at any server that has replaced the one at `address`, whose term is given.
    pub(super) async fn successor(&self, volume: VolumeId, address: &str, term: u64) -> Option<Greeted> {
        let among = async |mut addresses: Vec<String>| {
            addresses.retain(|other| other != address);
            let attempts = addresses.chunks(1).map(async |other| {
                let greeted = self.greet_afresh(self.dial_any(other, Some(volume)).await.ok()?).await.ok();
                greeted.filter(|(_, welcome)| welcome.leadership.term > term)
            });
            FuturesUnordered::from_iter(attempts).filter_map(std::future::ready).next().await
        };
        let hinted = pin!(async {
            let mut hints = self.catalog.as_ref()?.servers_of(volume).await;
            hints.retain(|hint| !self.addresses.contains(hint));
            among(hints).await
        });
        let named = pin!(among(self.addresses.to_vec()));
        match select(named, hinted).await.factor_first() {
            (None, other) => other.await,
            (found, _) => found,
        }
    }

    /// Asks all at once. The volume is unknown only if every server has said so.
    async fn dial_any(&self, addresses: &[String], wanted: Option<VolumeId>) -> Result<Dialled> {
        let attempts = addresses.iter().map(|address| async move {
            match in_time(self.shake_hands(address, wanted)).await {
                Ok(stream) => Ok(Dialled { stream, address: address.clone() }),
                Err(error) if matches!(tls_error(&error), Some(rustls::Error::InvalidMessage(_))) => {
                    Err(describe_stranger(address).await)
                }
                Err(error) => Err(explain(address, &error)),
            }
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

        tls::connector(wanted, self.key.as_ref()).map_err(io::Error::other)?.connect(name, stream).await
    }
}

impl Dialled {
    pub async fn greet(&mut self, hello: Hello, first_call: &[Bytes]) -> Result<Welcome> {
        let exchange = async {
            frames::send_greeting(&mut self.stream, hello, first_call).await?;
            frames::receive_greeting::<Result<Welcome>>(&mut self.stream).await
        };
        in_time(exchange).await.map_err(|error| explain(&self.address, &error))?
    }
}

async fn in_time<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(CONNECT_TIMEOUT, work).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
}

/// Quotes the first line of something that speaks no TLS. Most such servers answer this request, or greet unasked.
async fn describe_stranger(address: &str) -> Error {
    let first_line = async {
        let (mut stream, mut line) = (TcpStream::connect(address).await?, Vec::new());
        stream.write_all(b"HEAD / HTTP/1.0\r\n\r\n").await?;
        BufReader::new(stream.take(QUOTED_BYTES)).read_until(b'\n', &mut line).await.map(|_| line)
    };
    let line = in_time(first_line).await.unwrap_or_default();
    let what = match line.trim_ascii() {
        [] => "another kind of server".into(),
        line if line.starts_with(b"HTTP/") => "a web server, such as the status page".into(),
        line => format!("a server that says `{}`", Escaped(line)),
    };
    Error::Unreachable(format!("{address} is {what}; {WRONG_PORT}"))
}

fn tls_error(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}

fn explain(address: &str, error: &io::Error) -> Error {
    let tls_error = tls_error(error);
    let is_alert = |alert| tls_error == Some(&rustls::Error::AlertReceived(alert));
    Error::Unreachable(match tls_error {
        _ if is_alert(AlertDescription::AccessDenied) => return Refusal::UnknownVolume.into(),
        _ if is_alert(Rejection::NotOffered.description()) => return Refusal::NotOffered.into(),
        _ if is_alert(AlertDescription::NoApplicationProtocol) => {
            format!("the server at {address} speaks another version of the protocol; upgrade the older side")
        }
        _ if is_alert(Rejection::OutOfReach.description()) => {
            format!("{address} has no way to the volume now: its link is down, or the server beyond it")
        }
        _ if is_alert(Rejection::WrongLinkKey.description()) => {
            format!("the netagent at {address} and its other end have different link keys")
        }
        Some(_) => format!("{address} did not prove that it holds the volume: {error}"),
        None if error.kind() == io::ErrorKind::UnexpectedEof => {
            format!(
                "cannot reach the server at {address}: it hung up, as a port for NFS or 9P would; {WRONG_PORT}"
            )
        }
        None => format!("cannot reach the server at {address}: {error}"),
    })
}
