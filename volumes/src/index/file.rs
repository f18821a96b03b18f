//! The index file: a redb database of one table, written only by checkpoints.

use std::io::IoSlice;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use helixfs_protocol::{Error, Result};
use redb::{BackendError, Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use crate::disk::DiskFile;
use crate::format::RawKey;
use crate::format::keys::value_checksum;

type Slice = &'static [u8];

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

    /// Applies all of the changes or none, and returns once they are stable.
    pub fn write<'a>(&self, changes: impl Iterator<Item = (&'a RawKey, Option<&'a [u8]>)>) -> Result<()> {
        guarded(|| {
            let mut transaction = self.database.begin_write()?;
            // Without this, opening after a crash walks the whole file.
            transaction.set_quick_repair(true);
            let mut table = transaction.open_table(RECORDS)?;
            let mut summed = Vec::new();
            for (key, value) in changes {
                let key = key.encode();
                if let Some(value) = value {
                    summed.clear();
                    summed.extend_from_slice(value);
                    summed.extend(value_checksum(&key, value));
                    table.insert(&key[..], &summed[..])?;
                } else {
                    table.remove(&key[..])?;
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
