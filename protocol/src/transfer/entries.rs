//! Makes and removes the entries of a volume's folders, for transfers that may find some already there.

use helixfs_wire::op::Durability::{self, Soon};
use helixfs_wire::op::{self, Expect, NewObject};
use helixfs_wire::{Error, Handle, Kind, Name, Settings};

use super::report::{Context, Event, RemotePath, Report, Result};
use super::tree::{Reach, Step, Tree};
use crate::client::Client;

/// The folder of this name, made if it is not there.
pub async fn ensure_folder(client: &Client, parent: Handle, name: &Name, new: Settings) -> Result<Handle> {
    let node = match client.create(parent, name, NewObject::Directory, new, Soon).await {
        Err(Error::Exists) => client.child(parent, name).await?,
        made => Some(made?),
    };
    Ok(node.filter(|node| node.attributes.kind == Kind::Directory).ok_or(Error::NotDirectory)?.handle)
}

/// The settings of a folder while it is being filled. It gets its own afterwards.
pub(super) fn writable(own: Settings) -> Settings {
    Settings { mode: own.mode.map(|mode| mode | 0o700), ..Settings::default() }
}

/// The new link replaces another symbolic link, but nothing else.
pub(super) async fn ensure_symlink(
    client: &Client,
    (directory, name): (Handle, Name),
    target: Vec<u8>,
    settings: Settings,
) -> Result<()> {
    let old = client.child(directory, &name).await?;
    if let Some(old) = old.filter(|old| old.attributes.kind == Kind::Symlink) {
        if client.link_target(&old).await? == target {
            return Ok(());
        }
        let expect = Expect::Object(old.handle.object);
        client.ask(op::Remove { directory, name: name.clone(), expect, durability: Soon }).await?;
    }
    client.create(directory, &name, NewObject::Symlink { target }, settings, Soon).await?;
    Ok(())
}

pub(super) async fn set_attributes(client: &Client, object: Handle, settings: Settings) -> Result<()> {
    let request = op::SetAttributes { object, settings, unchanged_since: None, open: None, durability: Soon };
    match client.ask(request).await {
        // A share that fixes its user may write to a file whose times only another user can set.
        Err(Error::NotOwner) if settings.size.is_none() => Ok(()),
        set => Ok(set.map(drop)?),
    }
}

pub async fn remove(client: &Client, directory: Handle, name: Name, how: Durability) -> Result<(), Error> {
    client.ask(op::Remove { directory, name, expect: Expect::Anything, durability: how }).await.map(drop)
}

/// Renames within one folder.
pub async fn rename(client: &Client, folder: Handle, from: Name, to: Name, expect: Expect) -> Result<()> {
    let (from_name, to_name) = (from, to);
    client.ask(op::Rename { from: folder, from_name, to: folder, to_name, expect, durability: Soon }).await?;
    Ok(())
}

/// Removes all that is in a folder. A link is removed, and not what it leads to.
pub async fn empty(client: &Client, path: &RemotePath, folder: Handle, report: Report<'_>) -> Result<()> {
    let mut tree = Tree::new(client, path, folder, Reach::UpToLinks);
    while let Some(step) = tree.next().await? {
        if let Step::Leaf(item) | Step::Leave(item) = step {
            remove(client, item.folder, item.name, Soon).await.at(|| path.join(&item.path).shown)?;
            report(Event::Removed);
        }
    }
    Ok(())
}
