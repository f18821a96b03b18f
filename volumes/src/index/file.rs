//! The index file: a redb database of one table, written only by checkpoints.

use std::io::IoSlice;
use std::ops::{Bound, RangeBounds};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use helixfs_protocol::{Error, Result};
use redb::{BackendError, Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use crate::disk::DiskFile;
use crate::format::RawKey;
use crate::format::keys::{EncodedKey, value_checksum};

type Slice = &'static [u8];

/// Keys under which the file has no record.
type Gap = (Bound<EncodedKey>, Bound<EncodedKey>);

const RECORDS: TableDefinition<'_, Slice, Slice> = TableDefinition::new("records");

pub struct IndexFile {
    database: Database,
    file: Arc<dyn DiskFile>,
}

/// The index file as one checkpoint left it.
pub struct Stored(ReadOnlyTable<Slice, Slice>);

impl IndexFile {
    /// Opens the database in `file`, or makes one if that is empty.
    pub fn open(file: Arc<dyn DiskFile>, cache_bytes: usize) -> Result<Self> {
        let backend = Backend(Arc::clone(&file));
        let database =
            guarded(|| Ok(redb::Builder::new().set_cache_size(cache_bytes).create_with_backend(backend)?))?;
        Ok(Self { database, file })
    }

    pub fn length(&self) -> Result<u64> {
        Ok(self.file.length()?)
    }

    pub fn stored(&self) -> Result<Stored> {
        guarded(|| Ok(Stored(self.database.begin_read()?.open_table(RECORDS)?)))
    }

    /// Applies all of the changes or none, and returns once they are stable. No key may come twice.
    pub fn write<'a>(&self, changes: impl Iterator<Item = (&'a RawKey, Option<&'a [u8]>)>) -> Result<()> {
        guarded(|| {
            let mut transaction = self.database.begin_write()?;
            // Without this, opening after a crash walks the whole file.
            transaction.set_quick_repair(true);
            let mut table = transaction.open_table(RECORDS)?;
            let mut summed = Vec::new();
            // Short-lived files leave long runs of removals of keys that the file never held.
            let mut gap: Option<Gap> = None;
            for (key, value) in changes {
                let key = key.encode();
                if let Some(value) = value {
                    summed.clear();
                    summed.extend_from_slice(value);
                    summed.extend(value_checksum(&key, value));
                    table.insert(&key[..], &summed[..])?;
                } else if !gap.as_ref().is_some_and(|gap| gap.contains(&key))
                    && table.remove(&key[..])?.is_none()
                {
                    // Damage to a neighbour is no reason for these changes to fail.
                    gap = gap_from(&table, key).ok();
                }
            }
            drop(table);
            Ok(transaction.commit()?)
        })
    }
}

impl Stored {
    pub fn get<T>(&self, key: &RawKey, decode: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>> {
        let key = key.encode();
        guarded(|| Ok(self.0.get(&key[..])?.map(|value| decode(verified(&key, value.value())?))))?.transpose()
    }

    /// The records from `first` on, in order, until one is not `in_range`. That one is not checked.
    pub fn scan<F: Fn(&RawKey) -> bool>(
        &self,
        first: &RawKey,
        in_range: F,
    ) -> Result<impl Iterator<Item = Result<(RawKey, Vec<u8>)>> + use<'_, F>> {
        let mut range = guarded(|| Ok(self.0.range(&first.encode()[..]..)?))?;
        Ok(std::iter::from_fn(move || {
            let record = guarded(|| {
                Ok(range.next().transpose()?.and_then(|(key, value)| {
                    let Some(decoded) = RawKey::decode(key.value()) else { return Some(Err(bad_checksum())) };
                    in_range(&decoded).then(|| Ok((decoded, verified(key.value(), value.value())?.to_vec())))
                }))
            });
            record.unwrap_or_else(|error| Some(Err(error)))
        }))
    }
}

/// From an absent key to the next record.
fn gap_from(table: &impl ReadableTable<Slice, Slice>, absent: EncodedKey) -> Result<Gap> {
    let end = guarded(|| {
        Ok(match table.range(&absent[..]..)?.next().transpose()? {
            Some((key, value)) => {
                verified(key.value(), value.value()).map(|_| Bound::Excluded(key.value().into()))
            }
            None => Ok(Bound::Unbounded),
        })
    })??;
    Ok((Bound::Included(absent), end))
}

/// redb does not check what it reads, so each value carries a checksum of ours.
fn verified<'a>(key: &[u8], summed: &'a [u8]) -> Result<&'a [u8]> {
    let intact = summed.split_last_chunk().filter(|(value, sum)| value_checksum(key, value) == **sum);
    intact.map(|(value, _)| value).ok_or_else(bad_checksum)
}

fn bad_checksum() -> Error {
    Error::Damaged("a record of the index fails its checksum".into())
}

/// Runs a use of redb, which may panic on a damaged page.
fn guarded<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(redb::Error::Io(error))) => Err(error.into()),
        Ok(Err(error @ redb::Error::PreviousIo)) => Err(Error::Disk(error.to_string())),
        Ok(Err(error)) => Err(Error::Damaged(format!("the index is unreadable: {error}"))),
        Err(_) => Err(Error::Damaged("a page of the index is unreadable".into())),
    }
}

#[derive(Debug)]
struct Backend(Arc<dyn DiskFile>);

impl redb::StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.length()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read(offset, out)?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.0.set_length(length)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write(offset, &mut [IoSlice::new(data)])?)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::disk::{Disk, SimulatedDisk};
    use crate::format::keys;

    #[test]
    fn removals_of_absent_keys_hide_no_removal_of_a_stored_one() {
        let disk = SimulatedDisk::new(1 << 30);
        let file = IndexFile::open(disk.create("index").unwrap(), 1 << 20).unwrap();
        let keys: Vec<RawKey> = (0..200).map(|number| keys::garbage(number).raw).collect();
        let (mut random, mut expected) = (fastrand::Rng::with_seed(1), BTreeSet::new());
        for round in 0..40 {
            let mut changes = Vec::new();
            for key in &keys {
                match random.u8(..10) {
                    0 => changes.push((key, Some(&b"record"[..]))),
                    1..5 => changes.push((key, None)),
                    _ => {}
                }
            }
            if round % 2 == 1 {
                random.shuffle(&mut changes);
            }
            for (key, value) in &changes {
                if value.is_some() {
                    expected.insert(key.id)
                } else {
                    expected.remove(&key.id)
                };
            }
            file.write(changes.into_iter()).unwrap();

            let stored = file.stored().unwrap();
            let found = stored.scan(&keys[0], |_| true).unwrap().map(|record| record.unwrap().0.id);
            assert_eq!(found.collect::<BTreeSet<_>>(), expected, "round {round}");
        }
    }

    #[test]
    fn a_damaged_key_does_not_widen_a_gap() {
        let disk = SimulatedDisk::new(1 << 30);
        let (raw, key) = (disk.create("index").unwrap(), |number: u64| keys::garbage(number).raw);
        let (absent, damaged, removed) = (key(1), key(2), key(3));
        let stored = [damaged.clone(), removed.clone(), key(4), key(5), key(6)];
        let records = stored.iter().map(|key| (key, Some(&b"record"[..])));
        IndexFile::open(Arc::clone(&raw), 1 << 20).unwrap().write(records).unwrap();

        // With no cache, the damage is read and not caught by the checks on opening.
        let file = IndexFile::open(Arc::clone(&raw), 0).unwrap();
        let (mut content, encoded) = (vec![0; raw.length().unwrap() as usize], damaged.encode());
        raw.read(0, &mut content).unwrap();
        let at = content.windows(encoded.len()).position(|bytes| *bytes == *encoded).unwrap();
        raw.write(at as u64, &mut [IoSlice::new(&key(9).encode())]).unwrap();

        file.write([(&absent, None), (&removed, None)].into_iter()).unwrap();
        assert_eq!(file.stored().unwrap().get(&removed, |_| Ok(())), Ok(None));
    }
}
