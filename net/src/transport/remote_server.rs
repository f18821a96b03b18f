//! Servers on the network, as a client sees them.

use std::sync::Arc;

use helixfs_wire::{
    Agent, Caller, Error, Fingerprint, KeyPair, Pending, Refusal, Result, Server, ServerInfo, VolumeId, op,
};

use super::dial::{Catalog, Dialled, Dialler};
use super::frames::Hello;
use super::{client_session, tls};

/// One or more servers, each at `HOST:PORT`. A volume is used wherever it proves to be.
///
/// Its agents reconnect by themselves. An agent ends with its session, when the server restarts or
/// has been out of reach for longer than the lease, and all its calls then fail as
/// [`Unreachable`](Error::Unreachable). So changes that were lost cannot go unnoticed.
#[derive(Clone)]
pub struct RemoteServer(Dialler);

impl RemoteServer {
    pub fn new(address: impl Into<String>) -> Self {
        Self::any_of(vec![address.into()])
    }

    pub fn any_of(addresses: Vec<String>) -> Self {
        Self(Dialler { addresses: addresses.into(), ..Dialler::default() })
    }

    /// For a gateway, which passes on other clients' requests and proves itself with `key`.
    ///
    /// Its agents never end. Their calls fail soon while the volume is out of reach, and go to a new
    /// session once it is back. Openings of the old one then give [`Lapsed`](Error::Lapsed).
    pub fn for_gateway(addresses: Vec<String>, key: Option<KeyPair>) -> Self {
        Self(Dialler { addresses: addresses.into(), catalog: None, relays: true, key })
    }

    /// Also looks wherever a catalog says. A catalog forgets a server that is down, so a volume that is not found then
    /// counts as out of reach, and never as unknown.
    pub fn with_catalog(self, catalog: Option<Arc<dyn Catalog>>) -> Self {
        Self(Dialler { catalog, ..self.0 })
    }

    /// Also looks at this address.
    pub fn and(self, address: Option<String>) -> Self {
        let more = address.filter(|address| !self.0.addresses.contains(address));
        Self(Dialler { addresses: self.0.addresses.iter().cloned().chain(more).collect(), ..self.0 })
    }

    /// As [`Server::agent`], with the address at which the volume was found.
    pub async fn find(&self, volume: VolumeId) -> Result<(Arc<dyn Agent>, String)> {
        let mut dialled = self.0.dial(Some(volume)).await?;
        let hello = Hello { resume: None, unanswered: Vec::new(), relays: self.0.relays };
        let (welcome, address) = (dialled.greet(hello).await?, dialled.address.clone());
        Ok((client_session::start(self.0.clone(), volume, dialled, welcome), address))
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
