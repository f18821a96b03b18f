//! Reads a volume's files, and writes the drafts of large ones.

use std::ops::Range;

use bytes::Bytes;
use helixfs_wire::op::Durability::Soon;
use helixfs_wire::op::{self, DesiredBody, Piece, TreeEntry};
use helixfs_wire::{Attributes, Error, Handle, OpenId, Result, Settings, Span, TreePath};

use super::Remote;
use crate::client::{Client, Opening, all_pages};

pub async fn read_pieces(
    client: &Client,
    walk: Option<OpenId>,
    pieces: Vec<Piece>,
    seed: Option<u64>,
) -> Result<Vec<Bytes>> {
    let count = pieces.len();
    let (lengths, mut bytes) = client.ask(op::ReadPieces { walk, pieces, seed }).await?;
    if lengths.len() != count || lengths.iter().map(|length| *length as usize).sum::<usize>() != bytes.len() {
        return Err(Error::invalid("the server sent other pieces than were asked for"));
    }
    Ok(lengths.into_iter().map(|length| bytes.split_to(length as usize)).collect())
}

#[derive(Clone)]
pub struct File {
    pub client: Client,
    pub walk: Option<OpenId>,
    pub handle: Handle,
    pub attributes: Attributes,
}

impl File {
    pub async fn read(&self, ranges: &[Range<u64>], seed: Option<u64>) -> Result<Vec<Bytes>> {
        let piece = |range: &Range<u64>| Piece {
            file: self.handle,
            offset: range.start,
            length: (range.end - range.start) as u32,
        };
        read_pieces(&self.client, self.walk, ranges.iter().map(piece).collect(), seed).await
    }

    pub async fn data_ranges(&self) -> Result<Vec<Range<u64>>> {
        match self.attributes {
            Attributes { used: 0, .. } => Ok(Vec::new()),
            Attributes { used, size, .. } if used >= size => Ok(Vec::from_iter(Some(0..size))),
            _ => {
                all_pages(0, |from| self.client.ask(op::MapFile { walk: self.walk, file: self.handle, from }))
                    .await
            }
        }
    }
}

/// A file without a name, so that nobody sees half of it, and what it replaces stays as it is if this is cut short.
pub struct Draft {
    pub file: File,
    pub opening: Opening,
}

impl Draft {
    /// Also says whether it starts as a copy of `old`.
    pub async fn open(
        remote: &Remote,
        path: &TreePath,
        size: Option<u64>,
        old: Option<&TreeEntry>,
        is_resumable: bool,
    ) -> Result<(Self, bool)> {
        let at = &remote.top.join(path)?;
        let open = |base| {
            Opening::by(&remote.client, move |open| op::OpenDraft {
                at: at.clone(),
                open,
                size,
                base,
                is_resumable,
            })
        };
        let base = old.and_then(|old| Some((old.handle?, old.attributes.changed)));
        let (opening, (node, is_copy)) = match open(base).await {
            // The new content may still fit beside the old.
            Err(Error::QuotaExceeded) if base.is_some() => open(None).await?,
            opened => opened?,
        };
        let file = File {
            client: remote.client.clone(),
            walk: None,
            handle: node.handle,
            attributes: node.attributes,
        };
        Ok((Self { file, opening }, is_copy))
    }

    pub async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        self.file
            .client
            .ask(op::Write { file: self.file.handle, offset, data, open: None, durability: Soon })
            .await
            .map(drop)
    }

    pub async fn punch(&self, range: Range<u64>) -> Result<()> {
        let (file, span) = (self.file.handle, Span { first: range.start, last: range.end - 1 });
        self.file.client.ask(op::Deallocate { file, span, open: None, durability: Soon }).await.map(drop)
    }

    pub async fn resize(&self, size: u64) -> Result<()> {
        let (object, settings) = (self.file.handle, Settings { size: Some(size), ..Settings::default() });
        let request =
            op::SetAttributes { object, settings, unchanged_since: None, open: None, durability: Soon };
        self.file.client.ask(request).await.map(drop)
    }

    pub fn body(&self) -> DesiredBody {
        DesiredBody::Draft { file: self.file.handle, open: self.opening.id }
    }
}
