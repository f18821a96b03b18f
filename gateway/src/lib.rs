//! NFSv3, NFSv4 and 9P2000.L on the wire, turned into requests of the standard server interface.
//!
//! A gateway holds no authority and applies no rule of its own. Each handler decodes, makes one
//! request and encodes.
//!
//! This crate is a part of the `helixfs` program, and has no stable interface of its own.

mod agents;
mod bundles;
mod courier;
mod digests;
mod doubts;
mod limits;
mod mount_path;
mod nfs;
mod nfs4;
mod nfs_port;
mod ninep;
mod rpc;

use std::sync::Arc;
use std::time::Duration;

use agents::{Agents, Lane};
use bundles::LastSeen;
use courier::Courier;
use helixfs_net::pipeline::{self, Listener};
use helixfs_net::transport::Policy;
use helixfs_wire::{Caller, Error, Handle, Operation, Refusal, Result, Server, VolumeId};
pub use mount_path::Export;
use mount_path::MountPaths;
use rpc::portmap::Portmapper;
use tokio::net::{TcpListener, UdpSocket};

/// Serves mounts of the volumes that a server holds or reaches. Each `serve_` future runs until it is dropped.
#[derive(Clone)]
pub struct Gateway {
    agents: Arc<Agents>,
    courier: Arc<Courier>,
    paths: Arc<MountPaths>,
    members: Arc<LastSeen>,
    lease: Duration,
}

impl Gateway {
    pub fn new(server: Arc<dyn Server>) -> Self {
        let agents = Agents::new(server);
        let (paths, members) = (Arc::new(MountPaths::new()), Arc::new(LastSeen::new()));
        Self {
            courier: Courier::new(Arc::clone(&agents)),
            agents,
            paths,
            members,
            lease: Policy::default().lease,
        }
    }

    /// Sets how long an NFSv4 client that is cut off keeps its locks. Clients are told it in whole seconds.
    pub fn with_lease(self, lease: Duration) -> Self {
        Self { lease: lease.max(Duration::from_secs(1)), ..self }
    }

    /// Replaces the names that can be mounted. Mounts that exist end only with their grants.
    pub fn set_exports(&self, exports: Vec<Export>) {
        self.paths.set_exports(exports);
    }

    /// How many tokens and handles it has refused before they reached a volume.
    pub fn refusals(&self) -> u64 {
        self.paths.refusals.count()
    }

    /// Makes a request that opens nothing.
    async fn ask<O: Operation>(&self, volume: VolumeId, caller: &Caller, operation: O) -> Result<O::Output> {
        self.ask_in(Lane::Small, volume, caller, operation).await
    }

    async fn ask_in<O: Operation>(
        &self,
        lane: Lane,
        volume: VolumeId,
        caller: &Caller,
        operation: O,
    ) -> Result<O::Output> {
        let outcome = async { self.agents.get(volume, lane).await?.ask(caller, operation).await }.await;
        if let Err(Error::Refused(cause @ (Refusal::UnknownVolume | Refusal::NotOffered))) = &outcome {
            self.agents.forget(volume);
            self.paths.note_refusal(caller.address, cause);
        }
        outcome.inspect_err(|error| self.courier.notice(volume, error))
    }

    /// NFSv3, NFSv4 and MOUNT, on one port.
    pub async fn serve_nfs(self, listener: impl Listener) {
        nfs_port::serve(self, listener).await;
    }

    /// 9P2000.L, on a TCP or Unix socket.
    pub async fn serve_9p(self, listener: impl Listener) {
        let converse = |stream, peer| {
            pipeline::converse(stream, Arc::clone(&peer), ninep::Connection::new(self.clone(), peer))
        };
        pipeline::accept(listener, converse).await;
    }
}

/// A handle is a capability, so no volume is shown another's.
fn require_one_volume(one: Handle, other: Handle) -> Result<()> {
    if one.volume == other.volume { Ok(()) } else { Err(Error::CrossView) }
}

/// Tells clients that cannot name a port that NFS and MOUNT are on `nfs_port`.
pub async fn serve_portmapper(tcp: TcpListener, udp: UdpSocket, nfs_port: u16) {
    let own_port = tcp.local_addr().map_or(0, |address| address.port());
    let portmapper = Arc::new(Portmapper { own_port, nfs_port });
    tokio::join!(rpc::serve(tcp, Arc::clone(&portmapper)), portmapper.serve_datagrams(udp));
}
