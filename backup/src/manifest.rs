//! What one backup consists of. It names every object that it needs, its own and those of earlier backups.

use helixfs_volumes::replication::predates;
use helixfs_wire::{Extent, PlainName, Point, Timestamp, VolumeId, VolumeKeys};
use serde::{Deserialize, Serialize};

pub const FINISHED: &str = "backups";
pub const UNFINISHED: &str = "unfinished";
pub const DATA: &str = "data";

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
