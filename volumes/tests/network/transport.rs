//! A listener, and clients that come as a gateway which it trusts, so that a test can name their addresses.

use std::sync::Arc;

use helixfs_net::transport::{self, Policy, RemoteServer};
use helixfs_volumes::Volume;
use helixfs_wire::{Agent, KeyPair, Server, VolumeId};
use tokio::net::TcpListener;

use crate::rig::RUNTIME;

/// Each seed takes every kind of step, and thousands of round trips.
pub const RIGHTS_SEEDS: std::ops::Range<u64> = 0..1;

pub struct Transport {
    remote: RemoteServer,
    volume: VolumeId,
    listener: tokio::task::AbortHandle,
}

impl Transport {
    pub fn to(volume: &Arc<Volume>) -> Self {
        let key = KeyPair::from_seed(&[7; 32]).unwrap();
        let policy = Policy { trusted_gateways: vec![key.id()], ..Policy::default() };
        let listen = async {
            let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let remote = RemoteServer::for_gateway(vec![socket.local_addr().unwrap().to_string()], Some(key));
            let listener =
                tokio::spawn(transport::serve(socket, volume.clone(), policy).unwrap()).abort_handle();
            Self { remote, volume: volume.key().id(), listener }
        };
        RUNTIME.with(|runtime| runtime.block_on(listen))
    }

    pub fn agent(&self) -> Arc<dyn Agent> {
        RUNTIME.with(|runtime| runtime.block_on(self.remote.agent(self.volume))).unwrap()
    }
}

impl Drop for Transport {
    fn drop(&mut self) {
        self.listener.abort();
    }
}
