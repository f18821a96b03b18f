//! The other end of a connection.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};

use futures_util::task::AtomicWaker;
use helixfs_wire::VolumeId;
use parking_lot::Mutex;

use crate::meters::{Presence, Protocol, User};
use crate::{Allocation, FairShare, limits};

static TABLES: LazyLock<FairShare<Source>> = LazyLock::new(|| FairShare::new(limits::TABLE_BYTES));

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

#[derive(Default)]
pub struct Peer {
    /// Absent on a Unix socket.
    pub address: Option<IpAddr>,
    /// This side's own address on the connection.
    pub reached_at: Option<SocketAddr>,
    is_authenticated: AtomicBool,
    is_closed: AtomicBool,
    is_draining: AtomicBool,
    task: AtomicWaker,
    uses: Mutex<Vec<Presence>>,
}

impl Peer {
    pub(super) fn new(address: Option<IpAddr>, reached_at: Option<SocketAddr>) -> Arc<Self> {
        Arc::new(Self { address, reached_at, ..Self::default() })
    }

    /// The peer has shown a capability. Its connection may now stay however idle it is, and its buffers come from a
    /// pool that unauthenticated peers cannot touch.
    pub fn mark_authenticated(&self) {
        self.is_authenticated.store(true, Relaxed);
    }

    pub fn is_authenticated(&self) -> bool {
        self.is_authenticated.load(Relaxed)
    }

    /// Whether more requests may come from it.
    pub fn is_open(&self) -> bool {
        !self.is_closed.load(Relaxed)
    }

    pub(super) fn note_closed(&self) {
        self.is_closed.store(true, Relaxed);
        *self.uses.lock() = Vec::new();
    }

    /// A volume has honoured one of its capabilities.
    pub fn note_use(&self, volume: VolumeId, protocol: Protocol) {
        let (user, mut uses) = (User { volume, protocol, address: self.address }, self.uses.lock());
        if !uses.iter().any(|known| known.0 == user) && uses.len() < limits::LISTED_USES && self.is_open() {
            uses.push(Presence::new(user));
        }
    }

    /// The process is about to stop.
    pub(super) fn start_draining(&self) {
        self.is_draining.store(true, Relaxed);
        self.task.wake();
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.is_draining.load(Relaxed)
    }

    /// Wakes the task that serves the peer when the process begins to stop.
    pub fn poll_draining(&self, context: &mut Context<'_>) -> Poll<()> {
        self.task.register(context.waker());
        if self.is_draining() { Poll::Ready(()) } else { Poll::Pending }
    }

    pub fn source(&self) -> Source {
        Source::of(self.address)
    }

    /// An empty allocation of the bytes that this process keeps for its clients between their requests. Only
    /// authenticated requests may make it grow.
    pub fn table_allocation(&self) -> Allocation {
        TABLES.allocation(self.source())
    }
}
