//! What one backup consists of. It names every object that it needs, its own and those of earlier backups.

use helixfs_volumes::replication::predates;
use helixfs_wire::{Extent, PlainName, Point, Timestamp, VolumeId, VolumeKeys};
use serde::{Deserialize, Serialize};

pub const FINISHED: &str = "backups";
pub const UNFINISHED: &str = "unfinished";
pub const DATA: &str = "data";
/// An object with this after its name says that the other was found damaged.
pub const DAMAGE_SUFFIX: &str = ".damaged";

#[derive(Clone, Serialize, Deserialize)]
pub struct Manifest {
    pub taken: Timestamp,
    pub sent_bytes: u64,
    pub parts: Vec<Part>,
}

/// One volume's part of a backup.
#[derive(Clone, Serialize, Deserialize)]
pub struct Part {
    pub name: PlainName,
    pub volume: VolumeId,
    pub keys: VolumeKeys,
    pub point: Point,
    /// The size of the volume's blocks that are in use.
    pub data_bytes: u64,
    /// Both lists are oldest first.
    pub layers: Vec<Layer>,
    pub generations: Vec<Generation>,
    /// These two are stored after the manifest, where format 1 has nothing.
    #[serde(skip)]
    pub position: Position,
    /// The stored size of each of its objects, in their order. It is empty until the backup has finished.
    #[serde(skip)]
    pub sizes: Vec<u64>,
}

/// Where a part stands among the backups of its volume.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Position {
    /// What the volume said of itself. Clones of a disk say the same.
    pub descent: u64,
    /// Shared only by backups that each lie in the past of the next.
    pub line: u64,
    /// Counts the line's backups.
    pub number: u64,
    /// The line that a clone has gone on with, and the number of its last backup that was of this one too.
    pub parent: Option<(u64, u64)>,
    /// What the volume recorded for this backup.
    pub tag: Option<u64>,
}

/// The records that differ from those of the layers before it, as one stream in several objects.
#[derive(Clone, Serialize, Deserialize)]
pub struct Layer {
    pub backup: String,
    pub chunks: Vec<u32>,
    pub bytes: u64,
}

/// The blocks that one backup sent.
#[derive(Clone, Serialize, Deserialize)]
pub struct Generation {
    pub backup: String,
    pub point: Point,
    pub packs: Vec<Pack>,
}

/// An object with every block from `first` to `end` that was in use at its generation's point, and that no earlier pack
/// has. So it needs no list of its blocks, provided that it is kept for as long as any of them is in use.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Pack {
    pub number: u32,
    pub first: BlockAddress,
    pub end: BlockAddress,
    pub bytes: u64,
}

/// A family and an address.
pub type BlockAddress = (u64, u64);

pub fn object_name(backup: &str, number: u32) -> String {
    format!("{DATA}/{backup}/{number:08}")
}

/// The generation that has an extent, and the pack in it.
pub fn locate(generations: &[Generation], extent: Extent) -> Option<(usize, usize)> {
    let address = (extent.family, extent.address);
    let mut candidates = generations.iter().enumerate().filter(|(_, it)| predates(extent.address, it.point));
    candidates.find_map(|(index, Generation { packs, .. })| {
        let pack = packs.partition_point(|pack| pack.end <= address);
        (packs.get(pack)?.first <= address).then_some((index, pack))
    })
}

impl Manifest {
    pub fn encode(&self) -> postcard::Result<Vec<u8>> {
        postcard::to_stdvec(&(
            self,
            Vec::from_iter(self.parts.iter().map(|part| (part.position, &part.sizes))),
        ))
    }

    pub fn decode(bytes: &[u8]) -> postcard::Result<Self> {
        let (mut manifest, rest) = postcard::take_from_bytes::<Self>(bytes)?;
        let added: Vec<(Position, Vec<u64>)> =
            if rest.is_empty() { Vec::new() } else { postcard::from_bytes(rest)? };
        manifest.parts.iter_mut().zip(added).for_each(|(part, added)| (part.position, part.sizes) = added);
        Ok(manifest)
    }
}

impl Layer {
    pub fn objects(&self) -> impl Iterator<Item = String> {
        self.chunks.iter().map(|number| object_name(&self.backup, *number))
    }
}

impl Part {
    pub fn packs(&self) -> impl Iterator<Item = (String, Pack)> {
        let of_each = self.generations.iter().map(|Generation { backup, packs, .. }| {
            packs.iter().map(move |pack| (object_name(backup, pack.number), *pack))
        });
        of_each.flatten()
    }

    pub fn objects(&self) -> impl Iterator<Item = String> {
        self.layers.iter().flat_map(Layer::objects).chain(self.packs().map(|(name, _)| name))
    }
}
