//! NFSv3, NFSv4 and 9P2000.L on the wire, turned into requests of the standard server interface.
//!
//! A gateway holds no authority and applies no rule of its own. Each handler decodes, makes one request and encodes.
//!
//! `nfsserve` and `rs9p` supply the fixed-size wire types. Framing, names, payloads and dispatch are written here,
//! since their server loops trust lengths from the wire, and lack a reply cache, byte names and Tflush.
//! `embednfs-proto` supplies the numbers of NFSv4.1, but its operations take names as `String`, and it lacks 4.2.
//!
//! This crate is a part of the `helixfs` program, and has no stable interface of its own.

mod agents;
mod backend;
mod bundles;
mod decision_relay;
mod digests;
mod in_doubt;
mod limits;
mod listings;
mod mount_path;
mod nfs3;
mod nfs4;
mod nfs_port;
mod ninep;
mod rpc;
mod tickets;

use std::sync::Arc;
use std::time::Duration;

use backend::Backend;
use helixfs_net::pipeline::{self, Listener};
use helixfs_wire::Server;
pub use mount_path::Export;
use rpc::portmap::Portmapper;
use tokio::net::{TcpListener, UdpSocket};

/// Serves mounts of the volumes that a server holds or reaches. Each `serve_` future runs until it is dropped.
#[derive(Clone)]
pub struct Gateway(Backend);

impl Gateway {
    pub fn new(server: Arc<dyn Server>) -> Self {
        Self(Backend::new(server))
    }

    /// Sets how long an NFSv4 client that is cut off keeps its locks from others. Clients are told it in whole seconds.
    pub fn with_lease(self, lease: Duration) -> Self {
        Self(Backend { lease: lease.max(Duration::from_secs(1)), ..self.0 })
    }

    /// Replaces the names that can be mounted. Mounts that exist end only with their grants.
    pub fn set_exports(&self, exports: Vec<Export>) {
        self.0.paths.set_exports(exports);
    }

    /// How many tokens and handles it has refused before they reached a volume.
    pub fn refusals(&self) -> u64 {
        self.0.paths.refusals.count()
    }

    /// NFSv3, NFSv4 and MOUNT, on one port.
    pub async fn serve_nfs(self, listener: impl Listener) {
        nfs_port::serve(self.0, listener).await;
    }

    /// 9P2000.L, on a TCP or Unix socket.
    pub async fn serve_9p(self, listener: impl Listener) {
        let serve = |stream, peer| {
            let connection = ninep::Connection::new(self.0.clone(), Arc::clone(&peer));
            pipeline::serve_connection(stream, peer, connection)
        };
        pipeline::accept(listener, serve).await;
    }
}

/// Tells clients that cannot name a port that NFS and MOUNT are on `nfs_port`.
pub async fn serve_portmapper(tcp: TcpListener, udp: UdpSocket, nfs_port: u16) {
    let own_port = tcp.local_addr().map_or(0, |address| address.port());
    let portmapper = Arc::new(Portmapper { own_port, nfs_port });
    tokio::join!(rpc::serve(tcp, Arc::clone(&portmapper)), portmapper.serve_datagrams(udp));
}
