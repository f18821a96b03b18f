//! A volume's records, as layers of changes.

use std::io::{self, BufRead, Cursor, Read};

use anyhow::Result;
use helixfs_volumes::replication::Change;

use crate::bucket::Bucket;
use crate::manifest::Layer;

/// The records that result from applying some layers, in order.
pub struct Merged<'a> {
    /// Newest first, each with its next change.
    layers: Vec<(Chunks<'a>, Option<Change>)>,
}

impl<'a> Merged<'a> {
    pub fn new(bucket: &'a Bucket, layers: &'a [Layer]) -> Result<Self> {
        let start = |layer: &'a Layer| {
            let mut chunks = Chunks { bucket, names: Box::new(layer.objects()), chunk: Cursor::default() };
            chunks.change().map(|first| (chunks, first))
        };
        Ok(Self { layers: layers.iter().rev().map(start).collect::<Result<_>>()? })
    }

    pub fn next(&mut self) -> Result<Option<Change>> {
        loop {
            let heads = self.layers.iter().filter_map(|(_, head)| head.as_ref());
            let Some(least) = heads.min_by_key(|change| &change.key).cloned() else { return Ok(None) };
            for (chunks, head) in &mut self.layers {
                if head.as_ref().is_some_and(|change| change.key == least.key) {
                    *head = chunks.change()?;
                }
            }
            if least.record.is_some() {
                return Ok(Some(least));
            }
        }
    }
}

/// Hands over the changes that turn `old` into `new`.
pub fn difference(
    mut old: Merged<'_>,
    new: impl Iterator<Item = Result<Change>>,
    mut take: impl FnMut(&Change) -> Result<()>,
) -> Result<()> {
    let mut head = old.next()?;
    for new in new.map(Some).chain([None]) {
        let new = new.transpose()?;
        while let Some(gone) = head.take_if(|head| new.as_ref().is_none_or(|new| head.key < new.key)) {
            take(&Change { record: None, ..gone })?;
            head = old.next()?;
        }
        let Some(new) = new else { break };
        if head.as_ref() != Some(&new) {
            take(&new)?;
        }
        if head.as_ref().is_some_and(|head| head.key == new.key) {
            head = old.next()?;
        }
    }
    Ok(())
}

struct Chunks<'a> {
    bucket: &'a Bucket,
    names: Box<dyn Iterator<Item = String> + 'a>,
    chunk: Cursor<Vec<u8>>,
}

impl Chunks<'_> {
    /// A change may go on in the next object.
    fn change(&mut self) -> Result<Option<Change>> {
        Change::read(self)
            .map_err(|error| error.downcast().map_or_else(Into::into, |ReadFailure(cause)| cause))
    }
}

#[derive(Debug, thiserror::Error)]
#[error(transparent)]
struct ReadFailure(anyhow::Error);

impl BufRead for Chunks<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.chunk.fill_buf()?.is_empty()
            && let Some(name) = self.names.next()
        {
            self.chunk =
                Cursor::new(self.bucket.get(&name).map_err(|cause| io::Error::other(ReadFailure(cause)))?);
        }
        self.chunk.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        self.chunk.consume(count);
    }
}

impl Read for Chunks<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.chunk.read(buffer)
    }
}
