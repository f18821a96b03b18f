//! `snapshot`.

use std::collections::BTreeMap;
use std::future::pending;
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use helixfs_protocol::client::FileSet;
use helixfs_protocol::transfer::{Options, Source, Target, transfer};
use helixfs_server::amounts;
use helixfs_wire::{Attributes, Error, PlainName, Settings, op};
use serde_json::json;

use crate::cli::{ListOf, SnapshotCommand, SnapshotOf};
use crate::commands::Client;
use crate::commands::files::sync;
use crate::commands::output::{self, Row};
use crate::commands::sharing::grants;
use crate::place::{self, Place};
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
        SnapshotCommand::Restore { targets, name } => match &targets[..] {
            [one]
                if let Ok(place) = Place::parse(one)
                    && !place.is_root()
                    && !one.as_bytes().starts_with(format!("{}:/,", place.entry).as_bytes()) =>
            {
                restore_place(&place, &name).await
            }
            _ => {
                let lists = Vec::from_iter(targets.iter().map(|list| list.to_string_lossy()));
                let volumes =
                    lists.iter().flat_map(|list| list.split(',')).map(place::entry).collect::<Result<_>>();
                restore(SnapshotOf { volumes: volumes.context("name volumes, or one place")?, name }).await
            }
        },
    }
}

fn undo_name() -> Result<PlainName> {
    let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string().replace(['-', ':'], "");
    Ok(format!("before-restore-{time}").parse()?)
}

/// Only an administrator can take the snapshot that undoes it. Anyone else is shown the `sync` that asks for the loss.
async fn restore_place(place: &Place, name: &PlainName) -> Result<()> {
    ensure!(place.snapshot().is_none(), "{place}: name the live place, and then the snapshot");
    let (client, source, undo) = (Client::of(place).await?, place.in_snapshot(name)?, undo_name()?);
    let kind = client.get(&source).await?.attributes.kind;
    client.snapshot(undo.clone()).await.with_context(|| {
        format!("cannot take a snapshot first; without one, run `helixfs sync {source} {place} --delete --checksum`")
    })?;
    let options = Options {
        deletes: true,
        keeps_owners: true,
        is_of_contents: false,
        follows_no_links: true,
        ..sync::mirroring()
    };
    let restore = async {
        let report = &progress::transfer();
        restore_folders_above(&client, place, name).await?;
        if client.find(place).await?.is_some_and(|now| now.attributes.kind != kind || now.attributes.linked) {
            client.remote(place).remove(report).await?;
        }
        let tree = client.remote(&source).walk(options.source_walk(false)).await?;
        let (from, to) = (Source::Remote(tree.into()), Target::Remote(client.remote(place)));
        anyhow::Ok(transfer(from, to, &options, report, pending()).await?)
    };
    restore.await.with_context(|| {
        format!("cannot restore {place}, whose earlier state is in the snapshot `{undo}`")
    })?;
    remark!("Restored {place} from the snapshot `{name}`. What it had is in the new snapshot `{undo}`.");
    Ok(())
}

/// Makes those that have gone, empty, and with the mode and owner that they had.
async fn restore_folders_above(client: &Client, place: &Place, snapshot: &PlainName) -> Result<()> {
    let above = |place: &Place| place.split().map(|(above, _)| above);
    for folder in Vec::from_iter(std::iter::successors(above(place), above)).iter().rev() {
        let now = client.find(folder).await?;
        ensure!(
            folder.is_root() || !now.is_some_and(|now| now.attributes.linked),
            "{folder} is a link now; restore that folder"
        );
        if now.is_none() {
            let Attributes { mode, uid, gid, .. } =
                client.get(&folder.in_snapshot(snapshot)?).await?.attributes;
            let settings =
                Settings { mode: Some(mode), uid: Some(uid), gid: Some(gid), ..Settings::default() };
            let (parent, name) = client.entry(folder).await?;
            client.create(parent, &name, op::NewObject::Directory, settings, op::Durability::Soon).await?;
        }
    }
    Ok(())
}

async fn restore(of: SnapshotOf) -> Result<()> {
    let (name, undo) = (&of.name, undo_name()?);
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
    let client = Client::named(volume).await?;
    // Only the volume's administrator is told what it takes.
    let (snapshots, disk) =
        tokio::join!(client.snapshots(), client.ask(op::GetDiskUse { token: client.token() }));
    let (snapshots, disk) = (snapshots.with_context(|| volume.to_string())?, disk.ok());
    let counted = disk.as_ref().filter(|disk| disk.retained.is_some());
    let exclusive = counted.map(|disk| BTreeMap::from_iter(disk.exclusive.iter().copied()));
    let rows = snapshots.into_iter().map(|snapshot| {
        let (name, created) = (snapshot.name.to_string(), output::time(snapshot.created, false));
        let bytes = exclusive.as_ref().map(|all| all.get(&snapshot.number).copied().unwrap_or(0));
        let json = json!({"name": name, "created": created, "exclusive_bytes": bytes});
        Row { json, cells: vec![name, created, output::cell(bytes.map(amounts::size))] }
    });
    output::table(&["SNAPSHOT", "CREATED", "ONLY IT KEEPS"], rows, json)?;
    disk.filter(|_| !json).inspect(|disk| remark!("{volume} {}.", amounts::disk_use(disk)));
    Ok(())
}
