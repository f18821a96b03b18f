//! One client, from its EXCHANGE_ID until its lease runs out or it is replaced.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use foldhash::HashMap;
use helixfs_net::pipeline::{Peer, Source};
use helixfs_wire::VolumeId;
use parking_lot::Mutex;
use ring::digest::{Context, SHA256};
use tokio::sync::watch;

use super::Ending;
use super::room::Room;
use super::states::States;
use super::tenancy::Tenancy;
use crate::digests::{address_bytes, shortened};

/// A digest of what a client calls itself, and of the two ends of its connection. Clients that do not trust each other
/// may well have one host name, so the name alone must not let one take the other's place.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Principal(pub [u8; 16]);

impl Principal {
    pub fn of(name: &[u8], client: Option<IpAddr>, gateway: Option<SocketAddr>) -> Self {
        let mut hash = Context::new(&SHA256);
        hash.update(&address_bytes(client));
        hash.update(&address_bytes(gateway.map(|address| address.ip().to_canonical())));
        hash.update(&gateway.map_or(0, |address| address.port()).to_le_bytes());
        hash.update(name);
        Self(shortened(hash))
    }
}

pub struct Client {
    pub id: u64,
    pub principal: Principal,
    /// Differs each time that the client has restarted.
    pub verifier: [u8; 8],
    pub uid: u32,
    pub address: Option<IpAddr>,
    pub source: Source,
    pub room: Arc<Room>,
    /// Ticks of the lease's clock since it was last heard.
    pub silence: AtomicU32,
    pub has_reclaimed: AtomicBool,
    pub states: Mutex<States>,
    pub(super) tenancies: Mutex<HashMap<VolumeId, Tenancy>>,
    pub(super) ending: watch::Sender<Option<Ending>>,
}

impl Client {
    pub fn new(id: u64, (principal, verifier, uid): (Principal, [u8; 8], u32), peer: &Peer) -> Arc<Self> {
        let room = Room::new(peer.table_room());
        Arc::new(Self {
            id,
            principal,
            verifier,
            uid,
            address: peer.address,
            source: peer.source(),
            silence: AtomicU32::new(0),
            has_reclaimed: AtomicBool::new(false),
            states: Mutex::new(States::new(id as u32, Arc::clone(&room))),
            room,
            tenancies: Mutex::default(),
            ending: watch::Sender::new(None),
        })
    }

    /// The same when it comes back after a restart of this gateway, and different after one of its own.
    pub fn tenant_name(&self) -> u64 {
        let mut hash = Context::new(&SHA256);
        hash.update(&self.principal.0);
        hash.update(&self.verifier);
        u64::from_le_bytes(shortened(hash))
    }

    pub fn welcome(&self) {
        self.room.welcome();
    }

    pub fn renew_lease(&self, peer: &Peer) {
        self.silence.store(0, Relaxed);
        if self.room.is_welcome() {
            peer.welcome();
        }
    }

    pub fn has_ended(&self) -> bool {
        self.ending.borrow().is_some()
    }
}
