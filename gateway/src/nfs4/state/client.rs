//! One client, from its EXCHANGE_ID until it leaves, is replaced, or has been silent for too long.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use foldhash::HashMap;
use helixfs_net::pipeline::{Peer, Source};
use helixfs_wire::{ClientRecordId, OpenId, VolumeId};
use parking_lot::Mutex;
use ring::digest::{Context, SHA256};
use tokio::sync::{OnceCell, watch};

use super::memory::{MemoryBudget, Reservation};
use super::states::States;
use crate::digests::{address_bytes, shortened};
use crate::nfs4::wire::StateId;
use crate::tickets::Redeemed;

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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LeaseState {
    Live,
    /// The client keeps what no other wants, and may come back for it.
    Expired,
    Ended(EndReason),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EndReason {
    /// What the client has open is closed.
    Final,
    /// The client is made to think that this gateway has restarted, and reclaims what it has open. So the gateway needs
    /// no copy of its locks.
    VolumeRestarted,
}

/// A client's registration at one volume in which it has something open.
pub(super) struct VolumeLease {
    pub record: ClientRecordId,
    pub registered: Arc<OnceCell<()>>,
    /// Open files, including those that are still being opened.
    pub opens: usize,
    /// Heartbeats for which the client has had nothing open.
    pub idle_heartbeats: u32,
    /// Openings that the volume may have, and that the client does not know of.
    pub leaked: Vec<OpenId>,
    /// Starts at random, so that it does not meet the numbers of an earlier run.
    pub last_open: u64,
    pub _memory: Reservation,
}

pub struct Client {
    pub id: u64,
    pub principal: Principal,
    /// Differs each time that the client has restarted.
    pub verifier: [u8; 8],
    pub uid: u32,
    pub address: Option<IpAddr>,
    pub source: Source,
    pub memory: Arc<MemoryBudget>,
    /// Ticks of the lease's clock since it was last heard.
    pub silence: AtomicU32,
    /// Its calls that have no reply yet. It is not silent while it waits for one.
    pub running_calls: AtomicU32,
    pub has_reclaimed: AtomicBool,
    /// A volume has taken a file from it, and it has not been told.
    pub has_lost_file: AtomicBool,
    pub redeemed: Redeemed,
    pub states: Mutex<States>,
    pub(super) leases: Mutex<HashMap<VolumeId, VolumeLease>>,
    pub(super) lease_state: watch::Sender<LeaseState>,
}

impl Client {
    pub fn new(id: u64, (principal, verifier, uid): (Principal, [u8; 8], u32), peer: &Peer) -> Arc<Self> {
        let memory = MemoryBudget::new(peer.table_allocation());
        Arc::new(Self {
            id,
            principal,
            verifier,
            uid,
            address: peer.address,
            source: peer.source(),
            silence: AtomicU32::new(0),
            running_calls: AtomicU32::new(0),
            has_reclaimed: AtomicBool::new(false),
            has_lost_file: AtomicBool::new(false),
            redeemed: Redeemed::default(),
            states: Mutex::new(States::new(id as u32, Arc::clone(&memory))),
            memory,
            leases: Mutex::default(),
            lease_state: watch::Sender::new(LeaseState::Live),
        })
    }

    /// Stays the same across a restart of this gateway, and changes when the client restarts.
    pub fn record_name(&self) -> u64 {
        let mut hash = Context::new(&SHA256);
        hash.update(&self.principal.0);
        hash.update(&self.verifier);
        u64::from_le_bytes(shortened(hash))
    }

    pub fn renew_lease(&self, peer: &Peer) {
        self.silence.store(0, Relaxed);
        if self.memory.is_authenticated() {
            peer.mark_authenticated();
        }
    }

    pub fn has_ended(&self) -> bool {
        matches!(*self.lease_state.borrow(), LeaseState::Ended(_))
    }

    pub fn has_expired(&self) -> bool {
        *self.lease_state.borrow() == LeaseState::Expired
    }

    /// Leaves a client that has ended as it is.
    pub(super) fn set_expired(&self, has_expired: bool) {
        let new = if has_expired { LeaseState::Expired } else { LeaseState::Live };
        self.lease_state.send_if_modified(|state| match *state {
            LeaseState::Ended(_) => false,
            _ => std::mem::replace(state, new) != new,
        });
    }

    /// Its records at the volumes where it is registered.
    pub(super) fn records(&self) -> Vec<(VolumeId, ClientRecordId)> {
        let leases = self.leases.lock();
        leases
            .iter()
            .filter(|(_, it)| it.registered.initialized())
            .map(|(volume, it)| (*volume, it.record))
            .collect()
    }

    /// The client's record at a volume, if it is registered there.
    pub fn record_at(&self, volume: VolumeId) -> Option<ClientRecordId> {
        self.leases.lock().get(&volume).filter(|it| it.registered.initialized()).map(|it| it.record)
    }

    pub(super) fn with_lease<T>(
        &self,
        volume: VolumeId,
        run: u64,
        work: impl FnOnce(&mut VolumeLease) -> T,
    ) -> Option<T> {
        self.leases.lock().get_mut(&volume).filter(|lease| lease.record.run == run).map(work)
    }

    /// The client has one opening fewer. The volume may still have the `leaked` one.
    pub fn note_closed(&self, volume: VolumeId, record: ClientRecordId, leaked: Option<OpenId>) {
        self.with_lease(volume, record.run, |lease| {
            lease.opens = lease.opens.saturating_sub(1);
            lease.leaked.extend(leaked);
        });
    }

    /// Drops the state id of an opening that its volume no longer has.
    pub fn forget_open(&self, state: StateId, is_revoked: bool) {
        let Some(file) = self.states.lock().remove_open(state, is_revoked) else { return };
        if let Some(record) = self.record_at(file.volume) {
            self.note_closed(file.volume, record, None);
        }
    }
}
