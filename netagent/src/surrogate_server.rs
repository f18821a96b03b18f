//! The side of a netagent that stands in for the other LAN's servers. It answers under its own identity
//! as any server does, and passes on connections for all other ids.

use std::io::Cursor;
use std::sync::Arc;

use helixfs_net::pipeline::{self, Peer};
use helixfs_net::transport::circuit::ClientHello;
use helixfs_net::transport::{KeyedServer, NativeServer, Policy};
use helixfs_wire::op::{Reply, Request};
use helixfs_wire::{
    Agent, Caller, Error, Fingerprint, KeyPair, Mounts, Pending, Result, Server, ServerInfo, VolumeId,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::key::LinkKey;
use crate::link::{Link, StreamKind};
use crate::offers::Offers;
use crate::quic::End;
use crate::{circuit, limits, surrogate_client};

/// One end of a link. Its futures run until they are dropped.
#[derive(Clone)]
pub struct Netagent {
    link: Arc<Link>,
    key: KeyPair,
}

impl Netagent {
    /// Also returns the future that keeps the link up, and serves `offers` over it.
    pub fn new(key: &LinkKey, end: End, offers: Offers) -> Result<(Self, impl Future<Output = ()> + use<>)> {
        let (identity, link, offers) = (key.pair(end.name())?, Arc::new(Link::default()), Arc::new(offers));
        let serve = move |connection| surrogate_client::serve(connection, Arc::clone(&offers));
        let running = Arc::clone(&link).run(key, end, serve)?;
        Ok((Self { link, key: identity }, running))
    }

    /// The id by which clients know this netagent. It follows from the link key, and from which end this is.
    pub fn identity(&self) -> Fingerprint {
        self.key.id()
    }

    pub fn is_linked(&self) -> bool {
        self.link.is_up()
    }

    /// Serves the other end's volumes on this LAN.
    pub fn serve(&self, listener: TcpListener) -> Result<impl Future<Output = ()> + use<>> {
        let (this, server) = (self.clone(), NativeServer::new(Arc::new(self.clone()), Policy::default())?);
        Ok(pipeline::accept(listener, move |client, peer| {
            let (this, server) = (this.clone(), Arc::clone(&server));
            async move { _ = this.receive(client, peer, &server).await }
        }))
    }

    async fn receive(&self, mut client: TcpStream, peer: Arc<Peer>, server: &NativeServer) -> Option<()> {
        let opening = timeout(limits::OPENING_TIMEOUT, ClientHello::read(&mut client)).await.ok()?.ok()?;
        if self.key_of(opening.wanted).is_some() {
            let (reader, writer) = client.into_split();
            server.serve(tokio::io::join(Cursor::new(opening.bytes).chain(reader), writer), peer).await;
            return Some(());
        }
        let Ok((mut send, receive)) = self.link.open(StreamKind::Circuit).await else {
            return client.write_all(&self.link.rejection().alert()).await.ok();
        };
        // The hello goes with the stream's first packet, so a circuit costs no round trip of its own.
        send.write_all(&opening.bytes).await.ok()?;
        // Only the far server can tell whether the client has a capability, and it soon closes the connection if not.
        peer.mark_authenticated();
        circuit::splice(client, send, receive).await;
        Some(())
    }

    /// The volumes that the other end offers.
    pub async fn describe(&self) -> Result<ServerInfo> {
        let (_send, mut receive) = self.link.open(StreamKind::Listing).await?;
        let listing = timeout(limits::OPENING_TIMEOUT, receive.read_to_end(limits::LISTING)).await;
        let listing = listing.ok().and_then(Result::ok).ok_or_else(|| self.link.outage())?;
        let volumes = postcard::from_bytes(&listing)
            .map_err(|_| Error::Unreachable("the other netagent's list of volumes does not decode".into()))?;
        Ok(ServerInfo {
            volumes,
            mounts: Mounts::default(),
            is_netagent: true,
            primaries: Vec::new(),
            non_exhaustive: (),
        })
    }
}

impl KeyedServer for Netagent {
    fn key_of(&self, id: Option<Fingerprint>) -> Option<KeyPair> {
        id.is_none_or(|id| id == self.key.id()).then(|| self.key.clone())
    }
}

/// Only connections for its own id come this far.
impl Server for Netagent {
    fn agent(&self, _: VolumeId) -> Pending<'_, Result<Arc<dyn Agent>>> {
        Box::pin(std::future::ready(Ok(Arc::new(self.clone()) as Arc<dyn Agent>)))
    }
}

impl Agent for Netagent {
    fn call<'a>(&'a self, _: &'a Caller, request: Request) -> Pending<'a, Result<Reply>> {
        Box::pin(async move {
            match request {
                Request::Ping(_) => Ok(Reply::Ping(())),
                Request::DescribeServer(_) => self.describe().await.map(Reply::DescribeServer),
                _ => Err(Error::invalid("a netagent has no volumes of its own to administer")),
            }
        })
    }
}
