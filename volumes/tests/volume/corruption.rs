//! Corrupts a volume's files, as a bad disk or a mistaken command would.

use std::io::IoSlice;

use fastrand::Rng;
use helixfs_store::disk::{Disk, SimulatedDisk};
use helixfs_store::forgery::Forge;

/// The first byte of a page of records.
const LEAF: u8 = 1;
const PAGE: u64 = 4096;
pub const INDEX_FILES: [&str; 2] = ["index", "index.copy"];

#[derive(Clone, Copy, Debug)]
pub enum Corruption {
    Flip { at: u64, bit: u8 },
    ZeroPage { at: u64 },
    Truncate { at: u64 },
    Delete,
}

impl Corruption {
    /// One of each kind, at bytes that hold something.
    pub fn each_kind(disk: &SimulatedDisk, name: &str, random: &mut Rng) -> [Self; 4] {
        let (bytes, bit) = (bytes_of(disk, name), random.u8(..8));
        let mut somewhere = || {
            let places = std::iter::repeat_with(|| random.usize(..bytes.len().max(1))).take(10_000);
            places.into_iter().find(|at| bytes.get(*at).is_some_and(|byte| *byte != 0)).unwrap_or(0) as u64
        };
        [
            Self::Flip { at: somewhere(), bit },
            Self::ZeroPage { at: somewhere() / PAGE * PAGE },
            Self::Truncate { at: somewhere() },
            Self::Delete,
        ]
    }

    /// Zeroes each leaf of the index that holds one of some keys. Both copies have their pages at the same offsets.
    pub fn of_leaves(disk: &SimulatedDisk, is_meant: impl Fn(&[u8]) -> bool) -> Vec<Self> {
        let (file, mut records) = (bytes_of(disk, INDEX_FILES[0]), records_of(disk));
        records.retain(|(key, _)| is_meant(key));
        let leaves = (0..).step_by(PAGE as usize).zip(file.chunks(PAGE as usize)).filter(|(_, page)| {
            let has = |bytes| places_of(bytes, page).next().is_some();
            page[0] == LEAF && records.iter().any(|(key, value)| has(key) && has(value))
        });
        let zeroings = Vec::from_iter(leaves.map(|(at, _)| Self::ZeroPage { at }));
        assert!(!zeroings.is_empty(), "no page holds such a key");
        zeroings
    }

    pub fn apply(self, disk: &SimulatedDisk, name: &str) {
        let (file, mut byte) = (disk.open(name).unwrap(), [0]);
        let write = |at, bytes: &[u8]| file.write(at, &mut [IoSlice::new(bytes)]);
        match self {
            Self::Flip { at, bit } => {
                file.read(at, &mut byte).map_or(Ok(()), |()| write(at, &[byte[0] ^ 1 << bit]))
            }
            Self::ZeroPage { at } => write(at, &vec![0; PAGE.min(file.length().unwrap() - at) as usize]),
            Self::Truncate { at } => file.set_length(at),
            Self::Delete => disk.remove(name),
        }
        .unwrap();
        file.sync().and_then(|()| disk.sync_names()).unwrap();
    }
}

pub fn bytes_of(disk: &SimulatedDisk, name: &str) -> Vec<u8> {
    let file = disk.open(name).unwrap();
    let mut bytes = vec![0; file.length().unwrap() as usize];
    file.read(0, &mut bytes).map(|()| bytes).unwrap()
}

/// As of the last checkpoint.
pub fn records_of(disk: &SimulatedDisk) -> Vec<(Vec<u8>, Vec<u8>)> {
    Forge::open(&*disk.after_kill()).unwrap().records().unwrap()
}

pub fn places_of(bytes: &[u8], file: &[u8]) -> impl Iterator<Item = usize> {
    (0..file.len()).filter(|&at| file[at] == bytes[0] && file[at..].starts_with(bytes))
}

/// Flips a bit in every stored copy of `bytes`, and returns how many there were.
pub fn damage(disk: &SimulatedDisk, bytes: &[u8]) -> usize {
    let mut copies = 0;
    for name in disk.names().unwrap() {
        for at in places_of(bytes, &bytes_of(disk, &name)) {
            Corruption::Flip { at: at as u64, bit: 0 }.apply(disk, &name);
            copies += 1;
        }
    }
    copies
}
