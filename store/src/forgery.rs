//! Writes malformed records with valid checksums, so that tests reach the code behind the checksums.

use std::sync::Arc;

use helixfs_wire::{Error, Result};

use crate::disk::Disk;
use crate::engine;
use crate::format::pages::{HEAD_LENGTH, Head};
use crate::format::{
    Address, Header, INDEX_FILES, RawKey, Salt, Secrets, btree, decode_mark, tables, with_checksum,
};
use crate::index::{IndexFile, Pages};

const CACHE_BYTES: usize = 1 << 20;

/// The index file of a volume that is not open.
pub struct Forge(IndexFile);

impl Forge {
    pub fn open(disk: &dyn Disk) -> Result<Self> {
        IndexFile::open(Arc::new(Pages::open(disk, INDEX_FILES)?), CACHE_BYTES).map(Self)
    }

    /// Each key and its value, as `docs/internals/format.md` describes them.
    pub fn records(&self) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let stored = self.0.stored()?;
        let records = stored.scan(&RawKey::first_of(0), |_| true)?;
        records.map(|record| record.map(|(key, value)| (key.encode().to_vec(), value))).collect()
    }

    pub fn set(&self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let key = RawKey::decode(key).ok_or_else(|| Error::invalid("that is too short for a key"))?;
        self.0.write([(&key, value)].into_iter())
    }
}

/// Gives the bytes to each decoder of what is stored, and says how many of them found something.
pub fn decode(bytes: &[u8]) -> usize {
    let summed = with_checksum(bytes.to_vec());
    let (key, value) = bytes.split_at(bytes.len().min(RawKey::first_of(0).encode().len()));
    let head: [u8; HEAD_LENGTH] = std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0));
    let pointers = btree::catalogs(&head).into_iter().chain([btree::table_root(bytes)]).flatten();
    let found = [
        Secrets::decode(&summed, "").is_ok(),
        Head::decode(&summed).is_some(),
        decode_mark(&summed).is_some(),
        Header::decode(bytes, Address::FIRST, Salt([0; 16])).is_some(),
        engine::changes_in(bytes).is_ok(),
        RawKey::decode(key).is_some_and(|key| tables::is_well_formed(&key, value)),
    ];
    let pages =
        pointers.chain(btree::children(bytes)).filter(|it| it.matches(bytes) || it.pages().is_empty());
    let pairs = btree::pairs(bytes, btree::count_of(bytes)).flatten();
    found.into_iter().filter(|found| *found).count() + pages.count() + pairs.count()
}
