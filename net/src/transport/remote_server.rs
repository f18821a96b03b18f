//! Servers on the network, as a client sees them.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use helixfs_wire::op::{Reply, Request};
use helixfs_wire::{
    Agent, Caller, Error, Fingerprint, KeyPair, Leadership, Pending, Refusal, Result, Server, ServerInfo,
    VolumeId, op,
};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::calls::{Calls, Submitted};
use super::dial::{Catalog, Dialled, Dialler};
use super::{client_session, tls};
use crate::pipeline::Frame;

/// How long servers have to say where a volume has gone.
const HINT_TIMEOUT: Duration = Duration::from_secs(1);
/// How long other servers are asked, once the volume has been found at one that may have been replaced.
const SUCCESSOR_TIMEOUT: Duration = Duration::from_secs(1);

/// One or more servers, each at `HOST:PORT`. A volume is used wherever it proves to be.
///
/// Its agents reconnect by themselves. An agent ends with its session, when the server restarts or
/// has been out of reach for longer than the lease, and all its calls then fail as
/// [`Unreachable`](Error::Unreachable). So changes that were lost cannot go unnoticed.
#[derive(Clone)]
pub struct RemoteServer(Dialler);

impl RemoteServer {
    pub fn new(address: impl Into<String>) -> Self {
        Self(Dialler { addresses: [address.into()].into(), ..Dialler::default() })
    }

    /// Any of these, or the primary that one of them names for a volume that it mirrors or has given up.
    pub fn any_of(addresses: Vec<String>) -> Self {
        Self(Dialler { addresses: addresses.into(), asks_the_way: true, ..Dialler::default() })
    }

    /// For a gateway, which passes on other clients' requests and proves itself with `key`.
    ///
    /// Its agents never end. Their calls fail soon while the volume is out of reach, and go to a new
    /// session once it is back. Openings of the old one then give [`Lapsed`](Error::Lapsed).
    pub fn for_gateway(addresses: Vec<String>, key: Option<KeyPair>) -> Self {
        Self(Dialler { relays: true, key, ..Self::any_of(addresses).0 })
    }

    /// Also looks wherever a catalog says. A catalog forgets a server that is down, so a volume that is not found then
    /// counts as out of reach, and never as unknown.
    pub fn with_catalog(self, catalog: Option<Arc<dyn Catalog>>) -> Self {
        Self(Dialler { catalog, ..self.0 })
    }

    /// Also looks at this address.
    pub fn and(self, addresses: impl IntoIterator<Item = String>) -> Self {
        let more = addresses.into_iter().filter(|address| !self.0.addresses.contains(address));
        Self(Dialler { addresses: self.0.addresses.iter().cloned().chain(more).collect(), ..self.0 })
    }

    /// As [`Server::agent`], with the address at which the volume was found.
    pub async fn find(&self, volume: VolumeId) -> Result<(Arc<dyn Agent>, String)> {
        self.start(volume, Calls::default()).await
    }

    /// As [`RemoteServer::find`], with the reply to a request that goes with the greeting. The request may also reach a
    /// server that has been replaced, so it must change nothing but its session.
    pub async fn find_asking(
        &self,
        volume: VolumeId,
        caller: Caller,
        request: Request,
    ) -> Result<(Arc<dyn Agent>, String, Result<Reply>)> {
        let (mut calls, (answer, answered)) = (Calls::default(), oneshot::channel());
        calls.add(Submitted { caller, request, answer, permits: None }, false);
        let (agent, address) = self.start(volume, calls).await?;
        Ok((agent, address, answered.await.unwrap_or_else(|_| Err(client_session::stopped()))))
    }

    async fn start(&self, volume: VolumeId, mut calls: Calls) -> Result<(Arc<dyn Agent>, String)> {
        let mut dialler = Dialler { first_call: calls.send_all().flatten().collect(), ..self.0.clone() };
        let mut found = match dialler.open(volume).await {
            Err(error @ Error::Unreachable(_)) if dialler.asks_the_way => {
                let hints = timeout(HINT_TIMEOUT, self.hints(volume)).await.unwrap_or_default();
                let hinted = Dialler { addresses: hints.as_slice().into(), catalog: None, ..dialler.clone() };
                dialler.addresses = dialler.addresses.iter().cloned().chain(hints).collect();
                hinted.open(volume).await.map_err(|_| error)?
            }
            found => found?,
        };
        let Leadership { term, is_waiting, .. } = found.1.leadership;
        if is_waiting {
            let successor =
                timeout(SUCCESSOR_TIMEOUT, dialler.successor(volume, &found.0.address, term)).await;
            found = successor.ok().flatten().unwrap_or(found);
        }
        let address = found.0.address.clone();
        Ok((
            client_session::start(Dialler { first_call: Frame::new(), ..dialler }, volume, found, calls),
            address,
        ))
    }

    /// What the first server that knows of the volume's primary says.
    fn hints(&self, volume: VolumeId) -> Pending<'_, Vec<String>> {
        Box::pin(async move {
            let asked =
                FuturesUnordered::from_iter(self.0.addresses.iter().map(|address| describe_any(address)));
            let mut asked = pin!(asked);
            while let Some(described) = asked.next().await {
                let named = described.into_iter().flat_map(|info| info.primaries);
                let mut new =
                    named.filter(|(id, address)| *id == volume && !self.0.addresses.contains(address));
                if let Some((_, address)) = new.next() {
                    return vec![address];
                }
            }
            Vec::new()
        })
    }

    /// The fingerprint of whichever server answers. Nothing says that it is the one that was meant,
    /// so compare it with one learnt earlier or elsewhere before trusting it with a password.
    pub async fn identify(&self) -> Result<Fingerprint> {
        let Dialled { stream, address } = self.0.dial(None).await?;
        tls::peer_id(stream.get_ref().1).ok_or_else(|| Error::Unreachable(format!("{address} showed no key")))
    }
}

impl Server for RemoteServer {
    fn agent(&self, volume: VolumeId) -> Pending<'_, Result<Arc<dyn Agent>>> {
        Box::pin(async move { Ok(self.find(volume).await?.0) })
    }
}

/// What the server at `address` says of itself, once it has proved that it is `identity`.
pub async fn describe(address: &str, identity: Fingerprint) -> Result<ServerInfo> {
    match RemoteServer::new(address).agent(identity).await {
        Err(Error::Refused(Refusal::UnknownVolume)) => {
            Err(Error::Unreachable(format!("the server at {address} does not have the identity {identity}")))
        }
        host => host?.ask(&Caller::anonymous(), op::DescribeServer {}).await,
    }
}

/// What whichever server answers at `address` says of itself. That is only a hint.
pub async fn describe_any(address: &str) -> Result<ServerInfo> {
    describe(address, RemoteServer::new(address).identify().await?).await
}
