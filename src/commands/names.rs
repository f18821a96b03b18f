//! `mkdir`, `mv` and `rm`.

use anyhow::{Context, Result, anyhow, ensure};
use helixfs_wire::op::{self, Durability, Expect, NewObject};
use helixfs_wire::{Error, Handle, Kind, Name, Node, Settings};

use super::Client;
use super::tree::{Reach, Step, Tree};
use crate::place::Place;
use crate::progress;

pub async fn make_folders(places: &[Place], parents: bool) -> Result<()> {
    let settings = Settings { mode: Some(0o777 & !umask()), ..Settings::default() };
    for place in places {
        let client = Client::of(place).await?;
        if parents {
            ensure!(place.snapshot().is_none(), "{place}: a snapshot is read-only");
            let mut folder = client.resolve("").await?;
            for name in &place.path {
                folder = ensure_folder(&client, folder.handle, name, settings)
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
async fn ensure_folder(
    client: &Client,
    parent: Handle,
    name: &Name,
    settings: Settings,
) -> Result<Node, Error> {
    match client.create(parent, name, NewObject::Directory, settings, Durability::Soon).await {
        Err(Error::Exists) => client
            .child(parent, name)
            .await?
            .filter(|node| node.attributes.kind == Kind::Directory)
            .ok_or(Error::NotDirectory),
        made => made,
    }
}

/// A folder to be filled. It gets the rest of `settings` afterwards.
pub async fn ensure_writable_folder(
    client: &Client,
    parent: Handle,
    name: &Name,
    settings: Settings,
) -> Result<Handle> {
    let writable = Settings { mode: settings.mode.map(|mode| mode | 0o700), ..Settings::default() };
    Ok(ensure_folder(client, parent, name, writable).await?.handle)
}

/// It takes the place of another symbolic link, but of nothing else.
pub async fn ensure_symlink(
    client: &Client,
    directory: Handle,
    name: Name,
    target: Vec<u8>,
    settings: Settings,
) -> Result<()> {
    if let Some(old) =
        client.child(directory, &name).await?.filter(|old| old.attributes.kind == Kind::Symlink)
    {
        if client.link_target(&old).await? == target {
            return Ok(());
        }
        let expect = Expect::Object(old.handle.object);
        client
            .ask(op::Remove { directory, name: name.clone(), expect, durability: Durability::Soon })
            .await?;
    }
    client.create(directory, &name, NewObject::Symlink { target }, settings, Durability::Soon).await?;
    Ok(())
}

/// The only way to read the mask is to set it.
pub fn umask() -> u32 {
    let mask = rustix::process::umask(rustix::fs::Mode::RWXG | rustix::fs::Mode::RWXO);
    rustix::process::umask(mask);
    mask.bits()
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
            empty(&client, place, top.handle).await?;
        }
        match remove_entry(&client, folder, name, Durability::Stable).await {
            Err(Error::NotEmpty) if !recursive => {
                return Err(anyhow!("{place}: {}; use `rm -r`", Error::NotEmpty));
            }
            removed => removed.with_context(|| place.to_string())?,
        }
    }
    Ok(())
}

/// Removes all that is in a folder.
pub async fn empty(client: &Client, place: &Place, folder: Handle) -> Result<()> {
    let (mut tree, progress) = (Tree::new(client, place, folder, Reach::UpToLinks), progress::removal());
    while let Some(step) = tree.next().await? {
        if let Step::Leaf(item) | Step::Leave(item) = step {
            let removed = remove_entry(client, item.folder, item.name, Durability::Soon).await;
            removed.with_context(|| place.join(&item.path).to_string())?;
            progress.inc(1);
        }
    }
    Ok(())
}

pub async fn remove_entry(
    client: &Client,
    directory: Handle,
    name: Name,
    durability: Durability,
) -> Result<(), Error> {
    client.ask(op::Remove { directory, name, expect: Expect::Anything, durability }).await.map(drop)
}
