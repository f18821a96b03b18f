//! The servers of the keyring, the known ones, and those of the catalog.

use helixfs_server::probe::{Probes, ServerProbe};
use helixfs_wire::Escaped;
use serde_json::json;

use crate::commands::output::{self, Row, cell};

pub const HEADINGS: [&str; 5] = ["SERVER", "IDENTITY", "VOLUMES", "RTT", "STATE"];

pub fn rows(probes: &Probes) -> impl Iterator<Item = Row> {
    let servers = probes.servers.iter().map(|ServerProbe { address, volumes, identity, round_trip, error, .. }| {
            let (identity, count) = (identity.map(|id| id.to_string()), volumes.as_ref().map(Vec::len));
            let ids = volumes.as_ref().map(|all| Vec::from_iter(all.iter().map(|(_, id)| id.to_string())));
            Row {
                json: json!({"kind": "server", "server": address, "identity": identity, "volumes": ids, "rtt_ms": round_trip, "error": error}),
                cells: vec![Escaped(address.as_bytes()).to_string(), cell(identity), cell(count), cell(*round_trip), output::state(error.clone())],
            }
        });
    servers.chain(probes.etcd.iter().map(|(etcd, error)| Row {
        json: json!({"kind": "catalog", "server": etcd, "error": error}),
        cells: vec![etcd.clone(), "etcd".into(), "-".into(), "-".into(), output::state(error.clone())],
    }))
}
