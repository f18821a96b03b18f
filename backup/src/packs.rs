//! The objects that hold file data: extents, each followed by its bytes.

use std::fs::File;
use std::io;
use std::io::{BufReader, BufWriter, Read, Seek, Write};

use anyhow::{Context, Result};
use helixfs_wire::Extent;

use crate::manifest::{BlockAddress, Pack};

const EXTENT_BYTES: usize = 24;

fn encode(Extent { family, address, length, checksum }: Extent) -> Vec<u8> {
    [&family.to_le_bytes()[..], &address.to_le_bytes(), &length.to_le_bytes(), &checksum.to_le_bytes()]
        .concat()
}

fn decode(bytes: &[u8; EXTENT_BYTES]) -> Extent {
    let number = |at: usize| u64::from_le_bytes(std::array::from_fn(|index| bytes[at + index]));
    Extent {
        family: number(0),
        address: number(8),
        length: number(16) as u32,
        checksum: (number(16) >> 32) as u32,
    }
}

/// A pack that is being filled, in the order of addresses.
#[derive(Default)]
pub struct PackBuilder {
    pub content: Vec<u8>,
    span: Option<(BlockAddress, BlockAddress)>,
    bytes: u64,
}

impl PackBuilder {
    pub fn add(&mut self, extent: Extent, bytes: &[u8]) {
        self.content.extend(encode(extent));
        self.content.extend_from_slice(bytes);
        let first = self.span.map_or((extent.family, extent.address), |(first, _)| first);
        self.span = Some((first, (extent.family, extent.address.saturating_add(extent.length.into()))));
        self.bytes += bytes.len() as u64;
    }

    /// Returns `None` if nothing has been added.
    pub fn finish(self, number: u32) -> Option<(Pack, Vec<u8>)> {
        self.span.map(|(first, end)| (Pack { number, first, end, bytes: self.bytes }, self.content))
    }
}

pub fn pieces(mut content: &[u8]) -> Result<Vec<(Extent, &[u8])>> {
    let mut pieces = Vec::new();
    while let Some((head, rest)) = content.split_first_chunk() {
        let extent = decode(head);
        content = rest;
        pieces.push((extent, content.split_off(..extent.length as usize).context("a pack is cut short")?));
    }
    Ok(pieces)
}

/// The extents that have yet to be sent. They wait in a file, so that the volume can let go of its frozen records.
pub struct Backlog {
    file: BufWriter<File>,
    count: u64,
    pub bytes: u64,
}

impl Backlog {
    pub fn new() -> Result<Self> {
        let file = tempfile::tempfile().context("cannot make a temporary file")?;
        Ok(Self { file: BufWriter::new(file), count: 0, bytes: 0 })
    }

    pub fn add(&mut self, extent: Extent) -> Result<()> {
        self.count += 1;
        self.bytes += u64::from(extent.length);
        self.file.write_all(&encode(extent)).context("cannot write to a temporary file")
    }

    pub fn into_extents(self) -> Result<impl Iterator<Item = io::Result<Extent>>> {
        let mut file = self.file.into_inner()?;
        file.rewind()?;
        let mut file = BufReader::new(file);
        let mut bytes = [0; EXTENT_BYTES];
        Ok((0..self.count).map(move |_| file.read_exact(&mut bytes).map(|()| decode(&bytes))))
    }
}
