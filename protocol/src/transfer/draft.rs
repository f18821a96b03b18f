//! A file on its way into a folder. It has no name until it is whole, so that nobody sees half of it,
//! and so that what it replaces stays as it is if this is cut short.

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use helixfs_wire::op::Durability::Soon;
use helixfs_wire::{Error, Handle, Kind, Name, OpenId, Settings, op};

use super::entries::set_attributes;
use super::report::{Result, fail};
use crate::client::{Client, TRANSFERS_IN_FLIGHT};

pub struct Draft<'a> {
    client: &'a Client,
    pub file: Handle,
    open: OpenId,
    directory: Handle,
    name: Name,
    replaces: bool,
}

/// The file of this name, which new content would replace.
async fn replaced(client: &Client, directory: Handle, name: &Name) -> Result<Option<Handle>> {
    let old = client.child(directory, name).await?;
    match old.map(|old| old.attributes.kind) {
        None | Some(Kind::File) => Ok(old.map(|old| old.handle)),
        Some(Kind::Directory) => Err(Error::IsDirectory.into()),
        Some(_) => fail("something that is not a file is in the way; remove it first"),
    }
}

impl<'a> Draft<'a> {
    pub async fn begin(
        client: &'a Client,
        directory: Handle,
        name: Name,
        settings: Settings,
    ) -> Result<Self> {
        let (replaces, open) =
            (replaced(client, directory, &name).await?.is_some(), client.binding().next_open());
        let file = client.ask(op::CreateUnnamed { directory, settings, open }).await?.handle;
        Ok(Self { client, file, open, directory, name, replaces })
    }

    pub async fn discard(self) -> Result<()> {
        Ok(self.client.ask(op::Close { open: self.open }).await?)
    }

    /// A file that is replaced keeps its mode, its owner and its other names.
    pub async fn publish(self, settings: Settings) -> Result<()> {
        let Self { client, file, open, directory, name, replaces } = self;
        set_attributes(client, file, settings).await?;
        // A transfer can take hours, so the name may lead elsewhere than it did at the start.
        let link = || client.ask(op::Link { object: file, directory, name: name.clone(), durability: Soon });
        match if replaces { Err(Error::Exists) } else { link().await } {
            Err(Error::Exists) => match replaced(client, directory, &name).await? {
                None => drop(link().await?),
                Some(old) => {
                    let copy = op::CopyContent { from: file, to: old, empties: true, durability: Soon };
                    client.ask(copy).await?;
                    let time = Settings { modified: settings.modified, ..Settings::default() };
                    set_attributes(client, old, time).await?;
                }
            },
            linked => drop(linked?),
        }
        Ok(client.ask(op::Close { open }).await?)
    }
}

/// Writes an empty file from its start, and returns its size. Pieces that are all zeros are left as holes.
pub async fn fill(client: &Client, file: Handle, pieces: impl Stream<Item = Result<Bytes>>) -> Result<u64> {
    let mut size = 0;
    let writes = pieces.map_ok(|data| {
        let offset = size;
        size += data.len() as u64;
        async move {
            if data.iter().any(|&byte| byte != 0) {
                client.ask(op::Write { file, offset, data, open: None, durability: Soon }).await?;
            }
            Ok(())
        }
    });
    writes.try_buffer_unordered(TRANSFERS_IN_FLIGHT).try_collect::<()>().await?;
    Ok(size)
}
