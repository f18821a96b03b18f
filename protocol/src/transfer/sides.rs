//! What a transfer does on either of its sides, whether that is local or remote.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use helixfs_wire::op::{Piece, TreeEntry};
use helixfs_wire::{Attributes, Error, OpenId, Seek};

use super::local::{self, off_thread, path_of};
use super::remote::{self, Remote, Tree};
use super::report::Result;

pub enum Walk {
    Local(Box<local::Walk>),
    Remote(Box<Tree>),
    /// At most one entry, which is known already.
    Single(Option<Box<TreeEntry>>),
}

impl Walk {
    pub async fn next(&mut self, from: &Seek) -> Result<Option<TreeEntry>> {
        match self {
            Self::Local(walk) => walk.next(from),
            Self::Remote(tree) => Ok(tree.next(from).await?),
            Self::Single(entry) => Ok(entry.take().map(|entry| *entry)),
        }
    }
}

pub enum Side {
    Local(PathBuf),
    /// With the walk whose moment it is read at, if any.
    Remote(Box<Remote>, Option<OpenId>),
}

impl Side {
    /// Small files whole, or with a seed their digests.
    pub async fn read(&self, files: &[&TreeEntry], seed: Option<u64>) -> Result<Vec<Bytes>> {
        match self {
            _ if files.is_empty() => Ok(Vec::new()),
            Self::Local(top) => {
                let (top, files) =
                    (top.clone(), Vec::from_iter(files.iter().map(|it| (it.path.clone(), it.attributes))));
                off_thread(move || local::read_small(&top, &files, seed)).await
            }
            Self::Remote(remote, walk) => {
                let piece = |it: &&TreeEntry| {
                    Some(Piece { file: it.handle?, offset: 0, length: it.attributes.size as u32 })
                };
                let pieces = files.iter().map(piece).collect::<Option<_>>().ok_or(Error::Stale)?;
                Ok(remote::read_pieces(&remote.client, *walk, pieces, seed).await?)
            }
        }
    }

    pub fn open(&self, file: &TreeEntry) -> Result<File> {
        Ok(match self {
            Self::Local(top) => {
                File::Local(local::File::open(&path_of(top, &file.path), file.path.is_top())?)
            }
            Self::Remote(remote, walk) => {
                let (client, handle) = (remote.client.clone(), file.handle.ok_or(Error::Stale)?);
                File::Remote(remote::File { client, walk: *walk, handle, attributes: file.attributes }.into())
            }
        })
    }
}

/// A large file.
pub enum File {
    Local(local::File),
    Remote(Box<remote::File>),
}

impl File {
    /// A remote source is read as of one moment.
    pub fn changed_since(&self, earlier: &Attributes) -> Result<Option<Attributes>> {
        if let Self::Local(file) = self { Ok(file.changed_since(earlier)?) } else { Ok(None) }
    }

    /// The bytes of each range, or with a seed their digests.
    pub async fn read(&self, ranges: &[Range<u64>], seed: Option<u64>) -> Result<Vec<Bytes>> {
        match self {
            _ if ranges.is_empty() => Ok(Vec::new()),
            Self::Local(file) => {
                let (file, ranges) = (file.clone(), ranges.to_vec());
                off_thread(move || ranges.iter().map(|range| Ok(file.read(range, seed)?)).collect()).await
            }
            Self::Remote(file) => Ok(file.read(ranges, seed).await?),
        }
    }

    /// The ranges outside which it has only holes. Each starts at a multiple of a transfer.
    pub async fn data_ranges(&self) -> Result<Vec<Range<u64>>> {
        match self {
            Self::Local(file) => Ok(file.data_ranges()?),
            Self::Remote(file) => Ok(file.data_ranges().await?),
        }
    }
}

pub enum Draft {
    Local(Arc<local::Draft>),
    Remote(Box<remote::Draft>),
}

impl Draft {
    pub fn file(&self) -> File {
        match self {
            Self::Local(draft) => File::Local(draft.file.clone()),
            Self::Remote(draft) => File::Remote(draft.file.clone().into()),
        }
    }

    pub async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        match self {
            Self::Local(draft) => {
                let draft = Arc::clone(draft);
                off_thread(move || Ok(draft.write(offset, &data)?)).await
            }
            Self::Remote(draft) => Ok(draft.write(offset, data).await?),
        }
    }

    pub async fn punch(&self, range: Range<u64>) -> Result<()> {
        match self {
            Self::Local(draft) => Ok(draft.punch(range)?),
            Self::Remote(draft) => Ok(draft.punch(range).await?),
        }
    }
}
