//! `snapshot`.

use anyhow::{Context, Result, anyhow};
use helixfs_protocol::client::FileSet;
use helixfs_protocol::{Error, PlainName, op};
use serde_json::json;

use super::Client;
use super::output::{self, Row};
use crate::cli::{SnapshotCommand, SnapshotOf};

pub async fn run(command: SnapshotCommand) -> Result<()> {
    match command {
        SnapshotCommand::Create(of) => create(of).await,
        SnapshotCommand::List { volume, json } => list(&volume, json).await,
        SnapshotCommand::Delete(of) => {
            for (volume, client) in holders(&of).await? {
                let request = op::DeleteSnapshot { token: client.token(), name: of.name.clone() };
                client.ask(request).await.with_context(|| format!("cannot delete {volume}@{}", of.name))?;
            }
            Ok(())
        }
        SnapshotCommand::Restore(of) => {
            for (volume, client) in holders(&of).await? {
                let request = op::RestoreSnapshot { token: client.token(), name: of.name.clone() };
                client.ask(request).await.with_context(|| format!("cannot restore {volume}@{}", of.name))?;
                remark!("Restored {volume} to the snapshot `{}`.", of.name);
            }
            Ok(())
        }
    }
}

async fn create(SnapshotOf { volumes, name }: SnapshotOf) -> Result<()> {
    let mut set = FileSet::new();
    for volume in &volumes {
        set.snapshot(&*Client::named(volume).await?, name.clone())?;
    }
    match set.commit().await {
        Err(Error::Exists) => Err(anyhow!("there is already a snapshot `{name}`; choose another name")),
        taken => taken.with_context(|| format!("cannot take the snapshot `{name}`")),
    }
}

/// All volumes are asked first, so that a typing error changes none.
async fn holders(of: &SnapshotOf) -> Result<Vec<(&PlainName, Client)>> {
    let mut holders = Vec::new();
    for volume in &of.volumes {
        let client = Client::named(volume).await?;
        client.require_snapshot(volume, &of.name).await?;
        holders.push((volume, client));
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
