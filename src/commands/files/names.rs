//! `mkdir`, `mv` and `rm`.

use anyhow::{Context, Result, bail, ensure};
use helixfs_protocol::transfer::local;
use helixfs_wire::op::{self, Durability, Expect, NewObject};
use helixfs_wire::{Error, Handle, Kind, Name, Settings};

use crate::commands::Client;
use crate::place::Place;
use crate::progress;

pub async fn make_folders(places: &[Place], parents: bool) -> Result<()> {
    let settings = Settings { mode: Some(0o777 & !local::umask()), ..Settings::default() };
    for place in places {
        let client = Client::of(place).await?;
        if parents {
            ensure!(place.snapshot().is_none(), "{place}: a snapshot is read-only");
            let mut folder = client.resolve("").await?.handle;
            for name in &place.path {
                folder = ensure_folder(&client, folder, name, settings)
                    .await
                    .with_context(|| place.to_string())?;
            }
        } else {
            let (folder, name) = client.entry(place).await?;
            let made = client.create(folder, &name, NewObject::Directory, settings, Durability::Soon).await;
            made.with_context(|| place.to_string())?;
        }
        client.sync().await?;
    }
    Ok(())
}

/// The folder of this name, made if it is not there.
async fn ensure_folder(client: &Client, parent: Handle, name: &Name, new: Settings) -> Result<Handle, Error> {
    let node = match client.create(parent, name, NewObject::Directory, new, Durability::Soon).await {
        Err(Error::Exists) => client.child(parent, name).await?,
        made => Some(made?),
    };
    Ok(node.filter(|node| node.attributes.kind == Kind::Directory).ok_or(Error::NotDirectory)?.handle)
}

pub async fn rename(source: &Place, target: &Place) -> Result<()> {
    ensure!(
        source.entry == target.entry,
        "mv works within one keyring entry; use `cp` and `rm` to go between two"
    );
    let client = Client::of(source).await?;
    let moved = client.get(source).await?;
    let (from, from_name) = client.entry(source).await?;
    let (to, to_name) = client.destination(source, moved.attributes.kind, target).await?;
    let request =
        op::Rename { from, from_name, to, to_name, expect: Expect::Anything, durability: Durability::Stable };
    client.ask(request).await.map(drop).with_context(|| format!("cannot move {source} to {target}"))
}

pub async fn remove(places: &[Place], recursive: bool, force: bool) -> Result<()> {
    for place in places {
        let (client, found) = Client::at(place).await?;
        if force && found.is_none() {
            continue;
        }
        found.ok_or(Error::NotFound).with_context(|| place.to_string())?;
        ensure!(place.split().is_some(), "{place}: name something inside it instead");
        if recursive {
            client.remote(place).remove(&progress::transfer()).await.with_context(|| place.to_string())?;
            continue;
        }
        match client.remove(&place.path).await {
            Err(Error::NotEmpty) => bail!("{place}: {}; use `rm -r`", Error::NotEmpty),
            removed => removed.with_context(|| place.to_string())?,
        }
    }
    Ok(())
}
