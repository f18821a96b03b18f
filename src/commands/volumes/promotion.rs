//! `volume promote` and `volume move`.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use helixfs_protocol::client::identify;
use helixfs_server::address;
use helixfs_server::home::{Keyring, KeyringEntry, KnownMirrors};
use helixfs_wire::{Error, PlainName, Promoted, Promotion, Sanitized, Token, VolumeId, mirror_suffix, op};

use super::{administrator, mirrors};
use crate::cli::CopyOptions;
use crate::commands::{Client, output};
use crate::progress;

/// How long a move waits for the old server to hear that the new one has every change.
const HANDOVER_TIME: Duration = Duration::from_secs(15);
const HANDOVER_PAUSE: Duration = Duration::from_millis(100);

pub async fn promote(server: &Client, name: &PlainName, force: bool) -> Result<()> {
    let promotion = if force { Promotion::Forced } else { Promotion::Failover };
    let suffix = mirror_suffix(server.token().volume);
    let volume =
        server.volumes().await?.into_iter().find(|it| it.name == *name && it.is_mirror).and_then(|it| it.id);
    if let Some(volume) = volume
        && KnownMirrors::open()?.of(volume)?.dropped.iter().any(|it| it.ends_with(&suffix))
    {
        server.ask(op::NoteDropped { token: server.token(), volume }).await?;
    }
    let Promoted { owner, is_lossless, current_at, is_fenced } =
        await_promotion(server, name, promotion).await?;
    let entry = note_in_keyring(server, name, owner).await?;
    let address = server.address().unwrap_or_default();
    remark!("`{name}` at {address} is the primary now, and is {entry}:/ here.");
    if is_lossless {
        remark!("Nothing was lost.");
        return Ok(());
    }
    let since =
        current_at.map_or("it last heard from the old primary".into(), |time| output::time(time, false));
    remark!("What changed after {since} may be lost. The old primary sets it aside when it returns.");
    remark!(
        "All shares are suspended, as some may have been revoked since. `helixfs grants resume {entry}:/` resumes them."
    );
    if !is_fenced {
        remark!("The old primary may still take writes, as no etcd holds it to a lease. Keep it stopped.");
    }
    Ok(())
}

pub async fn move_to(volume: &PlainName, to: String, copy: CopyOptions) -> Result<()> {
    let (entry, (address, server)) = (Keyring::open()?.get(volume)?, administrator::connect(Some(to)).await?);
    let mut listed = server.volumes().await?.into_iter();
    let (name, owner) = match listed.find(|it| it.id == Some(entry.token.volume) && !copy.refill) {
        // An earlier run got this far.
        Some(held) if !held.is_mirror && held.state.is_ok() => {
            ensure!(
                !serves_too(&entry, &server).await,
                "{address} serves a volume of that id too, such as a restored one; remove that first"
            );
            (held.name, entry.token)
        }
        held => {
            let name = match held.filter(|held| held.is_mirror && copy.from.is_none()) {
                Some(mirror) if !lacks_mirror(&entry, &server).await => mirror.name,
                _ => {
                    mirrors::add((volume, &Client::held(volume, &entry).await?), &server, None, copy).await?
                }
            };
            await_promotion(&server, &name, Promotion::Lossless)
                .await
                .map(|promoted| (name, promoted.owner))?
        }
    };
    // This comes first, as only the keyring tells another run where the old folder is.
    let is_left = entry.server != address && !remove_old(&entry.server, entry.token.volume).await;
    note_in_keyring(&server, &name, owner).await?;
    remark!("Moved {volume} to {address}.");
    if is_left {
        remark!(
            "Its old folder was not deleted. `helixfs volume list` at {} shows what has become of it.",
            entry.server
        );
    }
    Ok(())
}

/// Whether the volume says that it has no mirror on `server`. A volume that is being handed over does not answer.
async fn lacks_mirror(entry: &KeyringEntry, server: &Client) -> bool {
    let named =
        async { mirrors::named_for(&Client::connect(&entry.server, entry.token).await?, server).await };
    matches!(named.await, Ok(None))
}

/// Whether the entry's own server is another, and still serves the volume.
async fn serves_too(entry: &KeyringEntry, server: &Client) -> bool {
    let is_another = identify(&entry.server).await.is_ok_and(|id| id != server.token().volume);
    let standing = async { anyhow::Ok(Client::connect(&entry.server, entry.token).await?.standing().await?) };
    is_another && standing.await.is_ok()
}

async fn await_promotion(server: &Client, name: &PlainName, mut promotion: Promotion) -> Result<Promoted> {
    let _spinner = progress::waiting(format!("waiting for {name}"));
    loop {
        match server.ask(op::Promote { token: server.token(), name: name.clone(), promotion }).await {
            Ok(Some(promoted)) => return Ok(promoted),
            // Only the first request is forced. If another server wins meanwhile, this one must not take over.
            Ok(None) if promotion == Promotion::Forced => promotion = Promotion::Failover,
            Ok(None) => {}
            Err(Error::NotFound) => {
                bail!("the server has no mirror `{name}`; `helixfs volume list` lists what it has")
            }
            Err(Error::Invalid(cause)) => bail!("cannot promote `{name}`: {}", Sanitized(&cause)),
            Err(error) => {
                bail!("`{name}` is not the primary yet; any promotion that has begun goes on: {error}")
            }
        }
    }
}

/// Points every keyring entry of the volume at this server, and returns the name of the owner's entry.
async fn note_in_keyring(server: &Client, name: &PlainName, owner: Token) -> Result<PlainName> {
    let (keyring, address) = (Keyring::open()?, server.address().unwrap_or_default());
    let mounts = server.ask(op::DescribeServer {}).await?.mounts;
    let (mut own, entries) = (None, keyring.entries()?.into_iter());
    for (held, entry) in entries.filter(|(_, entry)| entry.token.volume == owner.volume) {
        keyring.relocate(&held, KeyringEntry::new(entry.token, address, &mounts))?;
        own = own.or((entry.token == owner).then_some(held));
    }
    let entry = KeyringEntry::new(owner, address, &mounts);
    own.map_or_else(|| Ok(keyring.enter(name, &address::machine_of(address), &entry)?.0), Ok)
}

/// Removes the volume from its old server, and says whether its folder is gone.
async fn remove_old(address: &str, id: VolumeId) -> bool {
    let start = Instant::now();
    loop {
        let is_temporary = match remove_if_handed_over(address, id).await {
            Ok(true) => return true,
            Ok(false) => true,
            Err(error) => matches!(error.downcast_ref(), Some(Error::Unreachable(_))),
        };
        if !is_temporary || start.elapsed() > HANDOVER_TIME {
            return false;
        }
        tokio::time::sleep(HANDOVER_PAUSE).await;
    }
}

/// Until the new server has confirmed the handover, the old one may hold changes that the new one lacks.
async fn remove_if_handed_over(address: &str, id: VolumeId) -> Result<bool> {
    let (_, old) = administrator::connect(Some(address.into())).await?;
    let mut listed = old.volumes().await?.into_iter();
    let Some(held) = listed.find(|it| it.id == Some(id)) else { return Ok(true) };
    if held.is_handed_over {
        old.ask(op::RemoveVolume { token: old.token(), name: held.name, force: true }).await?;
    }
    Ok(held.is_handed_over)
}
