//! `snapshot`.

use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use helixfs_protocol::client::FileSet;
use helixfs_wire::{Error, PlainName, op};
use serde_json::json;

use crate::cli::{ListOf, SnapshotCommand, SnapshotOf};
use crate::commands::Client;
use crate::commands::output::{self, Row};
use crate::commands::sharing::grants;
use crate::progress;

pub async fn run(command: SnapshotCommand) -> Result<()> {
    match command {
        SnapshotCommand::Create(of) => create(of).await,
        SnapshotCommand::List(ListOf { volume, json }) => list(&volume, json).await,
        SnapshotCommand::Delete(of) => {
            for (volume, client) in holders(&of).await? {
                let request = op::DeleteSnapshot { token: client.token(), name: of.name.clone() };
                client.ask(request).await.with_context(|| format!("cannot delete {volume}@{}", of.name))?;
            }
            Ok(())
        }
        SnapshotCommand::Restore(of) => restore(of).await,
    }
}

async fn restore(of: SnapshotOf) -> Result<()> {
    let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string().replace(['-', ':'], "");
    let (name, undo) = (&of.name, format!("before-restore-{time}").parse::<PlainName>()?);
    let (mut set, clients) = (FileSet::new(), holders(&of).await?);
    clients.iter().try_for_each(|(_, client)| set.restore(client, name.clone(), undo.clone()))?;
    let restored = progress::during("restoring the snapshot", set.commit()).await;
    restored.with_context(|| format!("cannot restore the snapshot `{name}`"))?;
    for (volume, client) in clients {
        remark!("Restored {volume} to the snapshot `{name}`. What it had is in the new snapshot `{undo}`.");
        // The restore has succeeded, whatever becomes of this.
        let suspended = grants::suspended(&client).await.map_or(0, |grants| grants.len() as u64);
        if suspended > 0 {
            let shares = output::counted(suspended, "suspended share");
            remark!("It has {shares}, which may read more than before. See `helixfs grants {volume}:/`.");
        }
    }
    Ok(())
}

async fn create(SnapshotOf { volumes, name }: SnapshotOf) -> Result<()> {
    let (mut set, clients) = (FileSet::new(), connect(&volumes).await?);
    clients.iter().try_for_each(|(_, client)| set.snapshot(client, name.clone()))?;
    match progress::during("taking the snapshot", set.commit()).await {
        Err(Error::Exists) => bail!("there is already a snapshot `{name}`; choose another name"),
        taken => taken.with_context(|| format!("cannot take the snapshot `{name}`"))?,
    }
    let taken = Vec::from_iter(clients.iter().map(|(volume, _)| format!("{volume}@{name}")));
    remark!("Took {}.", taken.join(", "));
    Ok(())
}

/// Connects to each volume once, even if several entries name it.
async fn connect(volumes: &[PlainName]) -> Result<Vec<(&PlainName, Client)>> {
    let mut clients = Vec::<(_, Client)>::new();
    for volume in volumes {
        let client = Client::named(volume).await?;
        if clients.iter().all(|(_, other)| other.token().volume != client.token().volume) {
            clients.push((volume, client));
        }
    }
    Ok(clients)
}

/// All volumes are asked first, so that a typing error changes none.
async fn holders(of: &SnapshotOf) -> Result<Vec<(&PlainName, Client)>> {
    let holders = connect(&of.volumes).await?;
    for (volume, client) in &holders {
        client.require_snapshot(volume, &of.name).await?;
    }
    Ok(holders)
}

async fn list(volume: &PlainName, json: bool) -> Result<()> {
    let snapshots = Client::named(volume).await?.snapshots().await.with_context(|| volume.to_string())?;
    let rows = snapshots.into_iter().map(|snapshot| {
        let (name, created) = (snapshot.name.to_string(), output::time(snapshot.created, false));
        Row { json: json!({"name": name, "created": created}), cells: vec![name, created] }
    });
    output::table(&["SNAPSHOT", "CREATED"], rows, json)
}
