//! Each keyring entry's volume, with its users for an administrator, and then all other volumes.

use std::collections::BTreeMap;

use anyhow::Result;
use futures_util::{StreamExt, stream};
use helixfs_net::transport::RemoteServer;
use helixfs_server::amounts;
use helixfs_server::home::KeyringEntry;
use helixfs_server::probe::{AT_ONCE, RoundTrip, ServerProbe, in_time, ping};
use helixfs_wire::{
    DiskUse, Error, Escaped, Health, PlainName, Quota, Rights, Usage, UserInfo, VolumeId, op,
};
use serde_json::json;

use super::health;
use crate::commands::Client;
use crate::commands::output::{self, Row, cell};
use crate::commands::users::user;

pub const HEADINGS: [&str; 8] = ["NAME", "SERVER", "RIGHTS", "BYTES", "OBJECTS", "FREE", "RTT", "STATE"];

/// What could be learnt before something failed.
#[derive(Default)]
struct VolumeStatus {
    server: String,
    rights: Option<Rights>,
    space: Option<(Usage, Quota)>,
    free_bytes: Option<u64>,
    users: Option<Vec<UserInfo>>,
    round_trip: Option<RoundTrip>,
    /// Only an administrator can get these.
    health: Option<Health>,
    disk: Option<DiskUse>,
}

/// The rows of keyring entries, and lines about their volumes' damage.
pub async fn held(entries: &[(PlainName, KeyringEntry)], json: bool) -> (Vec<Row>, Vec<String>) {
    let asked = entries.iter().map(|(name, entry)| async move {
        let mut status = VolumeStatus { server: entry.server.clone(), ..VolumeStatus::default() };
        let outcome = in_time(status.ask(name, entry)).await;
        let mut rows = vec![status.row(name, Some(entry.token.volume), true, outcome)];
        // In a table, users have rows of their own.
        rows.extend(status.users.iter().flatten().filter(|_| !json).map(user_row));
        let disk = status.disk.iter().map(|disk| format!("{name}: {}", amounts::disk_use(disk)));
        (
            rows,
            Vec::from_iter(disk.chain(status.health.iter().flat_map(|health| health::lines(name, health)))),
        )
    });
    let (rows, lines): (Vec<_>, Vec<_>) = stream::iter(asked).buffered(AT_ONCE).unzip().await;
    (rows.into_iter().flatten().collect(), lines.concat())
}

/// The volumes that the keyring has no entry for.
pub async fn others(servers: &[ServerProbe], entries: &[(PlainName, KeyringEntry)]) -> Vec<Row> {
    let mut holders = BTreeMap::<_, (&PlainName, Vec<&ServerProbe>)>::new();
    for server in servers {
        for (name, id) in server.volumes.iter().flatten() {
            holders.entry(*id).or_insert((name, Vec::new())).1.push(server);
        }
    }
    entries.iter().for_each(|(_, entry)| drop(holders.remove(&entry.token.volume)));
    let mut holders = Vec::from_iter(holders);
    holders.sort_by_key(|(_, (name, servers))| (&servers[0].address, *name));
    let asked = holders.into_iter().map(|(id, (name, servers))| async move {
        let space = servers.iter().find_map(|server| server.space.get(&id).copied());
        let mut status =
            VolumeStatus { server: servers[0].address.clone(), space, ..VolumeStatus::default() };
        let remote = RemoteServer::any_of(servers.iter().map(|server| server.address.clone()).collect());
        let outcome = in_time(async {
            let agent;
            (agent, status.server) = remote.find(id).await?;
            status.round_trip = Some(ping(&*agent).await?);
            Ok(())
        });
        let outcome = outcome.await;
        status.row(name, Some(id), false, outcome)
    });
    let mut rows: Vec<_> = stream::iter(asked).buffered(AT_ONCE).collect().await;
    for ServerProbe { address, unreadable, .. } in servers {
        let status = VolumeStatus { server: address.clone(), ..VolumeStatus::default() };
        let row = |(name, cause): &(_, Error)| status.row(name, None, false, Err(cause.clone().into()));
        rows.extend(unreadable.iter().map(row));
    }
    rows
}

impl VolumeStatus {
    async fn ask(&mut self, name: &PlainName, entry: &KeyringEntry) -> Result<()> {
        let client = Client::held(name, entry).await?;
        self.server = client.address().unwrap_or_default().to_owned();
        // A volume that waits for a mirror says only this, and only to its owner.
        if client.binding().agent.leadership().is_waiting {
            self.health = client.ask(op::GetHealth { token: entry.token }).await.ok();
            if let Some(cause) = self.health.as_ref().and_then(|health| health.replication.waiting.clone()) {
                return Err(Error::Unreachable(cause).into());
            }
        }
        // A volume that takes no changes can still say what it holds.
        let pinged = ping(&*client.binding().agent).await.map(|time| self.round_trip = Some(time));
        let standing = client.standing().await?;
        (self.rights, self.space) = (Some(standing.rights), Some((standing.usage, standing.quota)));
        if standing.rights.contains(Rights::ADMINISTER) {
            // This request also needs the right to read, so it may be refused.
            self.health = client.ask(op::GetHealth { token: entry.token }).await.ok();
            self.disk = client.ask(op::GetDiskUse { token: entry.token }).await.ok();
            self.users = Some(user::all(&client).await?);
        }
        // A lock on the share's root makes this fail, and then only the free space is left out.
        let space = async { client.ask(op::GetSpace { object: client.resolve("").await?.handle }).await };
        self.free_bytes = space.await.ok().map(|(space, _)| space.free_bytes);
        pinged
    }

    fn row(&self, name: &PlainName, volume: Option<VolumeId>, is_held: bool, outcome: Result<()>) -> Row {
        let (error, (used, quota)) = (outcome.err().map(|error| format!("{error:#}")), self.space.unzip());
        let rights = self.rights.map(|rights| rights.to_string());
        let describe = |user| user::user_json(name, user);
        let users = self.users.as_ref().map(|all| Vec::from_iter(all.iter().map(describe)));
        let [bytes, objects] = amounts::gauges_or("-", self.space);
        Row {
            json: json!({
                "kind": if is_held { "entry" } else { "volume" },
                "name": name,
                "volume": volume.map(|id| id.to_string()),
                "server": self.server,
                "error": error,
                "rights": rights,
                "used": used,
                "quota": quota,
                "free": self.free_bytes,
                "disk": self.disk.as_ref().map(|DiskUse { stored, retained, snapshots, forks, .. }| {
                    json!({"stored": stored, "retained": retained, "snapshots": snapshots, "forks": forks})
                }),
                "rtt_ms": self.round_trip,
                "users": users,
                "health": self.health.as_ref().map(health::json),
            }),
            cells: vec![
                if is_held { name.to_string() } else { format!("({name})") },
                Escaped(self.server.as_bytes()).to_string(),
                cell(rights),
                bytes,
                objects,
                cell(self.free_bytes.map(amounts::size)),
                cell(self.round_trip),
                output::state(error.or_else(|| self.health.as_ref().and_then(health::summary))),
            ],
        }
    }
}

fn user_row(user: &UserInfo) -> Row {
    let [bytes, objects] = amounts::gauges(user.usage, user.quota);
    let cells = vec![format!("  {}", user.name), String::new(), String::new(), bytes, objects];
    Row { cells, json: json!(null) }
}
