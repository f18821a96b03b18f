//! One version of a file, to be read from start to end.

use std::io;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::{Error, Escaped, Kind, Mode, Node, op};

use super::report::{Result, fail, kind_name};
use crate::client::{Client, Instance};

pub(super) enum Source<'a> {
    /// One request has read all of it.
    Whole(Bytes),
    Pieces {
        client: &'a Client,
        file: Box<Node>,
        copy: Option<Box<Instance>>,
    },
}

impl<'a> Source<'a> {
    pub async fn open(client: &'a Client, file: &Node) -> Result<Self> {
        match file.attributes.kind {
            Kind::File => {}
            Kind::Directory => return Err(Error::IsDirectory.into()),
            Kind::Symlink => {
                let target = client.link_target(file).await?;
                return fail(format!("it is a link to `{}`; name that instead", Escaped(&target)));
            }
            other => return fail(format!("it is a {}, and has no content", kind_name(other))),
        }
        if file.attributes.size < TRANSFER as u64 {
            let request = op::Read { file: file.handle, offset: 0, length: TRANSFER as u32, open: None };
            let (data, _) = client.ask(request).await?;
            if data.len() < TRANSFER {
                return Ok(Self::Whole(data));
            }
        }
        let copy = match client.open_object(file.handle, Mode::ReadCopy).await {
            // A volume whose disk has failed opens nothing. It changes nothing either.
            Err(Error::Disk(_)) => None,
            copy => Some(Box::new(copy?)),
        };
        Ok(Self::Pieces { client, file: Box::new(*copy.as_ref().map_or(file, |copy| copy.version())), copy })
    }

    pub fn pieces(&self) -> impl Stream<Item = Result<Bytes>> {
        match self {
            Self::Whole(data) => stream::iter([Ok(data.clone())]).left_stream(),
            Self::Pieces { client, file, .. } => {
                client.pieces(file.handle, file.attributes.size).err_into().right_stream()
            }
        }
    }

    pub async fn close(self) -> Result<()> {
        let Self::Pieces { copy: Some(copy), .. } = self else { return Ok(()) };
        Ok(copy.close().await?)
    }
}

/// Hands a file's content to `sink`, in order.
pub async fn read(client: &Client, file: &Node, mut sink: impl FnMut(&[u8]) -> io::Result<()>) -> Result<()> {
    let source = Source::open(client, file).await?;
    let read = source.pieces().try_for_each(|data| std::future::ready(sink(&data).map_err(Into::into))).await;
    // A lost lock is the better explanation of a failed read.
    source.close().await.and(read)
}
