//! A pair of netagents joins two LANs with one QUIC link.
//!
//! To clients on its own LAN, each is a server that holds the volumes which the other offers. A client's
//! connection becomes a *circuit*: a stream on the link that carries its bytes, still under the TLS that
//! runs between the client and the volume. A netagent holds no capability and keeps nothing on disk.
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
pub use link::End;
use link::Link;
pub use offers::{Offer, Offers};
use surrogate_server::SurrogateServer;
use tokio::net::TcpListener;

/// One end of a link. Its futures run until they are dropped.
#[derive(Clone)]
pub struct Netagent {
    server: SurrogateServer,
}

impl Netagent {
    /// Also returns the future that keeps the link up, and serves `offers` over it.
    pub fn new(key: &LinkKey, end: End, offers: Offers) -> Result<(Self, impl Future<Output = ()> + use<>)> {
        let (identity, link, offers) = (key.identity_of(&end)?, Arc::new(Link::default()), Arc::new(offers));
        let serve = move |connection| surrogate_client::serve(connection, Arc::clone(&offers));
        let running = Arc::clone(&link).run(key, end, serve)?;
        Ok((Self { server: SurrogateServer { link, key: identity } }, running))
    }

    /// What its clients know it by. It follows from the link key, and from which end this is.
    pub fn identity(&self) -> Fingerprint {
        self.server.key.id()
    }

    pub fn is_linked(&self) -> bool {
        self.server.link.is_up()
    }

    /// Serves the other end's volumes on this LAN.
    pub fn serve(&self, listener: TcpListener) -> Result<impl Future<Output = ()> + use<>> {
        self.server.serve(listener)
    }

    /// The volumes that the other end offers.
    pub async fn describe(&self) -> Result<ServerInfo> {
        self.server.describe().await
    }
}
