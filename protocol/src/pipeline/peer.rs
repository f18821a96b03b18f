//! The other end of a connection.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use crate::{Portion, Ration, limits};

static TABLES: LazyLock<Ration<Source>> = LazyLock::new(|| Ration::new(limits::TABLE_BYTES));

/// Where connections come from, as far as one client cannot vary that at will.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Source(Option<IpAddr>);

impl Source {
    pub fn of(address: Option<IpAddr>) -> Self {
        Self(address.map(|address| match address {
            IpAddr::V4(_) => address,
            // One IPv6 client can pick from a whole /64.
            IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        }))
    }
}

pub struct Peer {
    /// Absent on a Unix socket.
    pub address: Option<IpAddr>,
    /// This side's own address on the connection.
    pub reached_at: Option<SocketAddr>,
    welcome: AtomicBool,
    is_open: AtomicBool,
}

impl Peer {
    pub(super) fn new(address: Option<IpAddr>, reached_at: Option<SocketAddr>) -> Arc<Self> {
        Arc::new(Self {
            address,
            reached_at,
            welcome: AtomicBool::new(false),
            is_open: AtomicBool::new(true),
        })
    }

    /// It has shown a capability, so its connection may stay however idle it is, and its buffers
    /// come from a pool that strangers cannot touch.
    pub fn welcome(&self) {
        self.welcome.store(true, Relaxed);
    }

    pub fn is_welcome(&self) -> bool {
        self.welcome.load(Relaxed)
    }

    /// Whether more requests may come from it.
    pub fn is_open(&self) -> bool {
        self.is_open.load(Relaxed)
    }

    pub(super) fn note_closed(&self) {
        self.is_open.store(false, Relaxed);
    }

    pub fn source(&self) -> Source {
        Source::of(self.address)
    }

    /// An empty portion of the bytes that this process keeps for its clients between their requests.
    /// Only what a capability has paid for may be put in it.
    pub fn table_room(&self) -> Portion {
        TABLES.portion(self.source())
    }
}
