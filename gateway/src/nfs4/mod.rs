//! NFS version 4, in minor versions 1 (RFC 8881) and 2 (RFC 7862 and RFC 8276).
//!
//! Clients, sessions and state ids live here, in memory. Openings and locks live in the volumes, where each client is
//! a [`ClientRecordId`](helixfs_wire::ClientRecordId). So this gateway has no grace period of its own.

mod attributes;
mod bitmap;
mod compound;
mod exchange;
mod operations;
mod purpose;
mod repeats;
mod request;
mod state;
mod wire;

use std::sync::Arc;

pub use compound::Compound;
use helixfs_wire::Timestamp;
use state::{Clients, Landlord};

use crate::Gateway;
use crate::doubts::Doubts;

pub const VERSION: u32 = 4;

pub const NULL: u32 = 0;
pub const COMPOUND: u32 = 1;

pub struct Service {
    gateway: Gateway,
    clients: Arc<Clients>,
    landlord: Landlord,
    doubts: Doubts,
    started: Timestamp,
}

impl Service {
    pub fn new(gateway: Gateway) -> Self {
        let clients = Clients::new(gateway.lease);
        let landlord = Landlord { gateway: gateway.clone(), clients: Arc::clone(&clients) };
        Self { gateway, clients, landlord, doubts: Doubts::default(), started: Timestamp::now() }
    }

    /// Ends the clients whose leases have run out, for as long as it is polled.
    pub async fn watch_leases(&self) {
        self.clients.watch_leases().await;
    }
}
