//! The servers of the keyring, the known ones, and those of the catalog.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use futures_util::{StreamExt, stream};
use helixfs_protocol::network::RemoteServer;
use helixfs_protocol::{
    Caller, Error, Escaped, Fingerprint, PlainName, Quota, Server as _, Usage, VolumeId, VolumeInfo, op,
};
use serde_json::json;

use super::{AT_ONCE, RoundTrip, cell, in_time, ping};
use crate::catalog::Catalog;
use crate::commands::output::{self, Row};
use crate::home::{Entry, Servers};

pub const HEADINGS: [&str; 5] = ["SERVER", "IDENTITY", "VOLUMES", "RTT", "STATE"];

pub struct Survey {
    pub servers: Vec<Server>,
    /// Its endpoints, and why it failed.
    etcd: Option<(String, Option<String>)>,
}

#[derive(Default)]
pub struct Server {
    pub address: String,
    /// As it says itself, or else as it has registered.
    pub volumes: Option<Vec<(PlainName, VolumeId)>>,
    /// Only its administrator is told.
    pub space: BTreeMap<VolumeId, (Usage, Quota)>,
    /// Volumes of which not even the id can be read, and why. Likewise.
    pub unreadable: Vec<(PlainName, Error)>,
    identity: Option<Fingerprint>,
    round_trip: Option<RoundTrip>,
    error: Option<String>,
}

pub async fn survey(entries: &[(PlainName, Entry)]) -> Result<Survey> {
    let (catalog, known) = (Catalog::of_user()?, &Servers::open()?);
    let named = entries
        .iter()
        .map(|(_, entry)| entry.server.clone())
        .chain(known.addresses()?)
        .chain(catalog.joined.clone());
    let (mut found, mut failure) = (BTreeMap::from_iter(named.map(|address| (address, None))), None);
    if let Some(fleet) = &catalog.fleet {
        let registered = fleet.servers().await.inspect_err(|_| failure = fleet.failure());
        found.extend(registered.into_iter().flatten().map(|record| (record.address, Some(record.volumes))));
    }
    let asked = found.into_iter().map(|(address, volumes)| async move {
        let mut server = Server { address, volumes, ..Server::default() };
        server.error = in_time(server.ask(known)).await.err().map(|error| format!("{error:#}"));
        server
    });
    let mut servers: Vec<_> = stream::iter(asked).buffered(AT_ONCE).collect().await;
    // One server may go by several addresses.
    let mut seen = BTreeSet::new();
    servers.retain(|server| {
        server.identity.is_none_or(|identity| seen.insert((identity, server.volumes.clone())))
    });
    Ok(Survey { servers, etcd: catalog.etcd().map(|etcd| (etcd, failure)) })
}

impl Server {
    /// A netagent answers the ping itself, and fails the description while its link is down.
    async fn ask(&mut self, known: &Servers) -> Result<()> {
        let remote = RemoteServer::new(&self.address);
        let identity = *self.identity.insert(remote.identify().await?);
        let agent = remote.agent(identity).await?;
        self.round_trip = Some(ping(&*agent).await?);
        self.volumes = Some(agent.ask(&Caller::stranger(), op::DescribeServer {}).await?.volumes);
        if let Some(administrator) = known.find(identity)?.and_then(|known| known.administrator) {
            let listed = agent.ask(&Caller::stranger(), op::ListVolumes { token: administrator.0 }).await?;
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

impl Survey {
    pub fn rows(&self) -> impl Iterator<Item = Row> {
        let servers = self.servers.iter().map(|Server { address, volumes, identity, round_trip, error, .. }| {
            let (identity, count) = (identity.map(|id| id.to_string()), volumes.as_ref().map(Vec::len));
            let ids = volumes.as_ref().map(|all| Vec::from_iter(all.iter().map(|(_, id)| id.to_string())));
            Row {
                json: json!({"kind": "server", "server": address, "identity": identity, "volumes": ids, "rtt_ms": round_trip, "error": error}),
                cells: vec![Escaped(address.as_bytes()).to_string(), cell(identity), cell(count), cell(*round_trip), output::state(error.clone())],
            }
        });
        servers.chain(self.etcd.iter().map(|(etcd, error)| Row {
            json: json!({"kind": "catalog", "server": etcd, "error": error}),
            cells: vec![etcd.clone(), "etcd".into(), "-".into(), "-".into(), output::state(error.clone())],
        }))
    }
}
