//! The other servers that a process knows. They are asked only while someone looks at the page.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use helixfs_net::transport::RemoteServer;
use helixfs_wire::{Fingerprint, Server as _, VolumeId};
use tokio::sync::{Notify, watch};

use crate::catalog::Catalog;
use crate::home::Servers;
use crate::probe::{self, AT_ONCE, Probes};

/// The most servers and volumes that are asked.
const SERVERS: usize = 64;
const VOLUMES: usize = 256;
const PAUSE: Duration = Duration::from_secs(5);
/// Older answers are not shown.
const LIFETIME: Duration = Duration::from_secs(45);

pub struct Neighbours {
    catalog: Catalog,
    known: Option<Servers>,
    own: Option<Fingerprint>,
    wanted: Notify,
    latest: watch::Sender<Option<Arc<Answers>>>,
}

pub struct Answers {
    pub probes: Probes,
    /// Whether each volume that was asked takes changes, by its server's index in `probes`.
    pub volumes: BTreeMap<(usize, VolumeId), bool>,
    at: Instant,
}

impl Neighbours {
    pub fn new(catalog: Catalog, known: Option<Servers>, own: Option<Fingerprint>) -> Self {
        Self { catalog, known, own, wanted: Notify::new(), latest: watch::Sender::default() }
    }

    pub fn has_any(&self) -> bool {
        !self.catalog.joined.is_empty() || self.catalog.registry.is_some()
    }

    /// Returns the latest answers at once, and has the servers asked again.
    pub fn latest(&self) -> Option<Arc<Answers>> {
        self.wanted.notify_one();
        self.latest.borrow().clone().filter(|answers| answers.at.elapsed() < LIFETIME)
    }

    /// It runs until it is dropped.
    pub async fn keep_fresh(&self) {
        loop {
            self.wanted.notified().await;
            self.latest.send_replace(Some(Arc::new(self.ask().await)));
            tokio::time::sleep(PAUSE).await;
        }
    }

    async fn ask(&self) -> Answers {
        let mut probes = probe::probe_servers(&self.catalog, Vec::new(), self.known.as_ref(), SERVERS).await;
        probes.servers.retain(|server| server.identity.is_none() || server.identity != self.own);
        let mut pings = Vec::new();
        for (index, server) in probes.servers.iter().enumerate().filter(|(_, server)| server.error.is_none())
        {
            for &(_, volume) in server.volumes.iter().flatten().take(VOLUMES - pings.len()) {
                let remote = RemoteServer::new(&server.address);
                let ping = async move { probe::ping(&*remote.agent(volume).await?).await };
                pings.push(async move { ((index, volume), probe::in_time(ping).await.is_ok()) });
            }
        }
        let volumes = stream::iter(pings).buffer_unordered(AT_ONCE).collect().await;
        Answers { probes, volumes, at: Instant::now() }
    }
}
