//! `volume`, for a server's administrator.

use anyhow::{Context, Result, bail, ensure};
use helixfs_server::home::{Keyring, KeyringEntry};
use helixfs_server::{address, amounts};
use helixfs_wire::{Error, PlainName, Quota, VolumeInfo, op};
use serde_json::json;

use super::{administrator, promotion};
use crate::cli::VolumeCommand;
use crate::commands::Client;
use crate::commands::output::{self, Row, cell};

pub async fn run(server: Option<String>, command: VolumeCommand) -> Result<()> {
    let is_named = server.is_some();
    if let VolumeCommand::Move { volume, to, copy } = command {
        ensure!(!is_named, "a move starts wherever the volume is, so leave --server out");
        return promotion::move_to(&volume, to, copy).await;
    }
    let (address, client) = administrator::connect(server).await?;
    match command {
        VolumeCommand::Create { name, quota } => {
            create(&address, &client, name, quota.over(Quota::NONE)).await
        }
        VolumeCommand::List { json } => {
            let rows = client.volumes().await?.into_iter().map(row);
            output::table(&["VOLUME", "ID", "BYTES", "OBJECTS", "STATE"], rows, json)
        }
        VolumeCommand::Remove { name, force } => remove(&address, &client, name, force, is_named).await,
        VolumeCommand::Promote { name, force } => promotion::promote(&client, &name, force).await,
        VolumeCommand::Move { .. } => unreachable!("it needs no administrator of this server"),
    }
}

async fn create(address: &str, client: &Client, name: PlainName, quota: Quota) -> Result<()> {
    let token = match client.ask(op::CreateVolume { token: client.token(), name: name.clone() }).await {
        Err(Error::Exists) => bail!("the server already has a volume `{name}`"),
        made => made.with_context(|| format!("cannot make the volume `{name}`"))?,
    };
    let mounts = client.ask(op::DescribeServer {}).await.map(|info| info.mounts).unwrap_or_default();
    let entry = KeyringEntry::new(token, address, &mounts);
    let (entry, _) = Keyring::open()?.enter(&name, &address::machine_of(address), &entry)?;
    if quota != Quota::NONE {
        Client::connect(address, token).await?.ask(op::SetQuota { token, grant: token.grant, quota }).await?;
    }
    remark!("Made the volume `{name}`, which is {entry}:/ here.");
    Ok(())
}

/// `is_named` says that the user chose the server.
async fn remove(address: &str, client: &Client, name: PlainName, force: bool, is_named: bool) -> Result<()> {
    let (token, keyring) = (client.token(), Keyring::open()?);
    let volumes = client.volumes().await?;
    let volume = volumes.into_iter().find(|volume| volume.name == name);
    let VolumeInfo { id, is_mirror, .. } = volume
        .with_context(|| format!("the server has no volume `{name}`; `helixfs volume list` lists them"))?;
    // The keyring's entries are still of use if the volume is another server's.
    let is_last =
        !is_mirror && client.ask(op::DescribeServer {}).await?.volumes.iter().any(|(own, _)| *own == name);
    if let Some(other) = keyring.find(&name)?.filter(|entry| !is_named && Some(entry.token.volume) != id) {
        bail!(
            "{name}:/ in the keyring is another volume, at {}; to remove the `{name}` at {address}, add --server {address}",
            other.server
        );
    }
    match client.ask(op::RemoveVolume { token, name: name.clone(), force }).await {
        Err(Error::NotEmpty) if is_mirror => bail!(
            "`{name}` is a mirror, for which its primary may wait; run `helixfs mirror remove` first, and then add --force"
        ),
        Err(Error::NotEmpty) => {
            bail!(
                "the volume `{name}` is not empty, or has snapshots, forks or unfinished transactions; --force deletes it with all that is in it"
            )
        }
        removed => removed.with_context(|| format!("cannot remove the volume `{name}`"))?,
    }
    remark!("Removed the volume `{name}` at {address}.");
    let mut ended =
        keyring.entries()?.into_iter().filter(|(_, entry)| is_last && Some(entry.token.volume) == id);
    ended.try_for_each(|(entry, _)| keyring.remove(&entry))
}

fn row(VolumeInfo { name, id, state, is_scratch, is_mirror, .. }: VolumeInfo) -> Row {
    let (id, error) = (id.map(|id| id.to_string()), state.as_ref().err().map(ToString::to_string));
    let space = state.ok();
    let ((usage, quota), [bytes, objects]) = (space.unzip(), amounts::gauges_or("-", space));
    let kind = if is_scratch { Some(", scratch") } else { is_mirror.then_some(", mirror") };
    Row {
        json: json!({"name": name, "id": id, "used": usage, "quota": quota, "scratch": is_scratch, "mirror": is_mirror, "error": error}),
        cells: vec![name.to_string(), cell(id), bytes, objects, output::state(error) + kind.unwrap_or("")],
    }
}
