//! Asks servers how they are, for `status` and the status page.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures_util::{StreamExt, stream};
use helixfs_net::transport::RemoteServer;
use helixfs_wire::{
    Agent, Caller, Error, Fingerprint, PlainName, Quota, Server as _, Usage, VolumeId, VolumeInfo, op,
};

use crate::catalog::Catalog;
use crate::home::Servers;

pub const AT_ONCE: usize = 64;
/// The time for all requests to one volume or server together.
const TIMEOUT: Duration = Duration::from_secs(5);

pub struct Probes {
    pub servers: Vec<ServerProbe>,
    /// How many more servers there are, which were not asked.
    pub left_out: usize,
    /// The endpoints of etcd, and its error if it failed.
    pub etcd: Option<(String, Option<String>)>,
}

#[derive(Default)]
pub struct ServerProbe {
    pub address: String,
    /// The volumes that the server lists, or else those that it has registered in etcd.
    pub volumes: Option<Vec<(PlainName, VolumeId)>>,
    /// The usage and quota of each volume. Only the server's administrator is told them.
    pub space: BTreeMap<VolumeId, (Usage, Quota)>,
    /// Volumes of which not even the id can be read, and why. Only the administrator is told these too.
    pub unreadable: Vec<(PlainName, Error)>,
    pub identity: Option<Fingerprint>,
    pub round_trip: Option<RoundTrip>,
    pub error: Option<String>,
}

/// Asks up to `most` of the catalog's servers and the `named` ones. `known` may have their administrators' tokens.
pub async fn probe_servers(
    catalog: &Catalog,
    named: Vec<String>,
    known: Option<&Servers>,
    most: usize,
) -> Probes {
    let named = named.into_iter().chain(catalog.joined.clone());
    let (mut found, mut failure) = (BTreeMap::from_iter(named.map(|address| (address, None))), None);
    if let Some(registry) = &catalog.registry {
        let registered = registry.servers().await.inspect_err(|_| failure = registry.failure());
        found.extend(registered.into_iter().flatten().map(|record| (record.address, Some(record.volumes))));
    }
    let left_out = found.len().saturating_sub(most);
    let asked = found.into_iter().take(most).map(|(address, volumes)| async move {
        let mut server = ServerProbe { address, volumes, ..ServerProbe::default() };
        server.error = in_time(server.ask(known)).await.err().map(|error| format!("{error:#}"));
        server
    });
    let mut servers: Vec<_> = stream::iter(Vec::from_iter(asked)).buffered(AT_ONCE).collect().await;
    // One server may go by several addresses.
    let mut seen = BTreeSet::new();
    servers.retain(|server| {
        server.identity.is_none_or(|identity| seen.insert((identity, server.volumes.clone())))
    });
    Probes { servers, left_out, etcd: catalog.etcd().map(|etcd| (etcd, failure)) }
}

impl ServerProbe {
    /// A netagent answers the ping itself, and fails the description while its link is down.
    async fn ask(&mut self, known: Option<&Servers>) -> Result<()> {
        let remote = RemoteServer::new(&self.address);
        let identity = *self.identity.insert(remote.identify().await?);
        let agent = remote.agent(identity).await?;
        self.round_trip = Some(ping(&*agent).await?);
        self.volumes = Some(agent.ask(&Caller::anonymous(), op::DescribeServer {}).await?.volumes);
        let known = known.map(|known| known.find(&identity)).transpose()?.flatten();
        if let Some(administrator) = known.and_then(|known| known.administrator) {
            let listed = agent.ask(&Caller::anonymous(), op::ListVolumes { token: administrator.0 }).await?;
            for VolumeInfo { name, id, state, .. } in listed {
                match (id, state) {
                    (Some(id), state) => self.space.extend(state.map(|space| (id, space))),
                    (None, state) => self.unreadable.extend(state.err().map(|cause| (name, cause))),
                }
            }
        }
        Ok(())
    }
}

pub async fn in_time<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(TIMEOUT, work).await.ok().context("it does not answer")?
}

/// The quickest of a few round trips, as this process is busy with other servers too.
pub async fn ping(agent: &(dyn Agent + 'static)) -> Result<RoundTrip> {
    let mut best = Duration::MAX;
    for _ in 0..2 {
        let start = Instant::now();
        agent.ask(&Caller::anonymous(), op::Ping {}).await?;
        best = best.min(start.elapsed());
    }
    Ok(RoundTrip(best.as_micros() as f64 / 1000.0))
}

/// In milliseconds.
#[derive(Clone, Copy, serde::Serialize)]
pub struct RoundTrip(f64);

impl std::fmt::Display for RoundTrip {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.1} ms", self.0)
    }
}
