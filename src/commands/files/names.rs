//! `mkdir`, `mv` and `rm`.

use anyhow::{Context, Result, bail, ensure};
use helixfs_protocol::transfer::{entries, local};
use helixfs_wire::op::{self, Durability, Expect, NewObject};
use helixfs_wire::{Error, Kind, Settings};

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
                let made = entries::ensure_folder(&client, folder, name, settings).await;
                folder = made.with_context(|| place.to_string())?;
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
        let client = Client::of(place).await?;
        let found = if force { client.find(place).await? } else { Some(client.get(place).await?) };
        let Some(top) = found else { continue };
        // This refuses a root before anything in it is touched.
        let (folder, name) = client.entry(place).await?;
        if recursive && top.attributes.kind == Kind::Directory && !top.attributes.linked {
            entries::empty(&client, &place.remote(), top.handle, &progress::transfer()).await?;
        }
        match entries::remove(&client, folder, name, Durability::Stable).await {
            Err(Error::NotEmpty) if !recursive => bail!("{place}: {}; use `rm -r`", Error::NotEmpty),
            removed => removed.with_context(|| place.to_string())?,
        }
    }
    Ok(())
}
