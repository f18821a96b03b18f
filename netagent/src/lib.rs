//! A pair of netagents joins two LANs with one QUIC link.
//!
//! To clients on its own LAN, each is a server that holds the volumes which the other offers. A client's connection
//! becomes a *circuit*: a stream on the link that carries its bytes, still under the TLS that runs between the client
//! and the volume. A netagent holds no capability and keeps nothing on disk. A circuit ends with the link, as the
//! client's session outlives its connection and sends its calls again.
//!
//! This crate is a part of the `helixfs` program, and has no stable interface of its own.

mod circuit;
mod key;
mod limits;
mod link;
mod offers;
mod quic;
mod surrogate_client;
mod surrogate_server;

use std::sync::Arc;

use helixfs_wire::{Fingerprint, Result, ServerInfo};
pub use key::LinkKey;
use link::Link;
pub use offers::{Offer, Offers};
pub use quic::End;
use surrogate_server::SurrogateServer;
use tokio::net::TcpListener;

/// One end of a link. Its futures run until they are dropped.
#[derive(Clone)]
pub struct Netagent(SurrogateServer);

impl Netagent {
    /// Also returns the future that keeps the link up, and serves `offers` over it.
    pub fn new(key: &LinkKey, end: End, offers: Offers) -> Result<(Self, impl Future<Output = ()> + use<>)> {
        let (identity, link, offers) = (key.pair(end.name())?, Arc::new(Link::default()), Arc::new(offers));
        let serve = move |connection| surrogate_client::serve(connection, Arc::clone(&offers));
        let running = Arc::clone(&link).run(key, end, serve)?;
        Ok((Self(SurrogateServer { link, key: identity }), running))
    }

    /// The id by which clients know this netagent. It follows from the link key, and from which end this is.
    pub fn identity(&self) -> Fingerprint {
        self.0.key.id()
    }

    pub fn is_linked(&self) -> bool {
        self.0.link.is_up()
    }

    /// Serves the other end's volumes on this LAN.
    pub fn serve(&self, listener: TcpListener) -> Result<impl Future<Output = ()> + use<>> {
        self.0.serve(listener)
    }

    /// The volumes that the other end offers.
    pub async fn describe(&self) -> Result<ServerInfo> {
        self.0.describe().await
    }
}
