//! The index file: a redb database of one table. Only checkpoints write it, in sorted batches, because a durable redb
//! commit for each request would cost tens of times more than a sync of the log.

use std::ops::{Bound, RangeBounds};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use helixfs_wire::{Error, Result};
use parking_lot::Mutex;
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::backend::Backend;
use super::pages::{Pages, used_pages};
use super::{Changes, encode};
use crate::disk::Disk;
use crate::format::tables::TWINNED_TABLES;
use crate::format::{Address, Checkpoint, EncodedKey, RawKey, keys, record_checksums, verified_value};

type Slice = &'static [u8];
type Table = ReadOnlyTable<Slice, Slice>;

/// Keys under which the file has no record.
type Gap = (Bound<EncodedKey>, Bound<EncodedKey>);

const RECORDS: TableDefinition<'_, Slice, Slice> = TableDefinition::new("records");

pub struct IndexFile {
    /// `None` only while the file is being dropped.
    database: Option<Database>,
    backend: Backend,
    readers: Mutex<Readers>,
}

/// Those who read the last commit, and those who read an earlier one.
#[derive(Default)]
struct Readers {
    latest: Vec<Weak<Table>>,
    earlier: Vec<Weak<Table>>,
}

/// The index file as one checkpoint left it.
#[derive(Clone)]
pub struct Stored(Arc<Table>);

impl IndexFile {
    pub(crate) fn create(
        disk: &dyn Disk,
        names: [&str; 2],
        replaced: Option<&Pages>,
        cache_bytes: usize,
    ) -> Result<Self> {
        Self::open(Arc::new(Pages::create(disk, names, replaced)?), cache_bytes)
    }

    pub(crate) fn open(pages: Arc<Pages>, cache_bytes: usize) -> Result<Self> {
        let backend = Backend::new(pages);
        let database = guarded(|| {
            Ok(redb::Builder::new().set_cache_size(cache_bytes).create_with_backend(backend.clone())?)
        });
        // A new file that could not be written reads as damaged.
        let database = database.or_else(|error| backend.catch_up().and(Err(error)))?;
        Ok(Self { database: Some(database), backend, readers: Mutex::default() })
    }

    pub fn pages(&self) -> &Arc<Pages> {
        &self.backend.pages
    }

    /// What has been written to each copy since the last call.
    pub(crate) fn take_written_bytes(&self) -> usize {
        self.backend.written_bytes.swap(0, Relaxed)
    }

    fn database(&self) -> Result<&Database, redb::Error> {
        self.database.as_ref().ok_or(redb::Error::DatabaseClosed)
    }

    pub fn stored(&self) -> Result<Stored> {
        let table = guarded(|| Ok(Arc::new(self.database()?.begin_read()?.open_table(RECORDS)?)))?;
        self.readers.lock().latest.push(Arc::downgrade(&table));
        Ok(Stored(table))
    }

    /// Gives back the space of free pages, which redb keeps unless they are at the end of the file. It does nothing, and
    /// returns false, while an earlier commit is being read. No commit may run meanwhile.
    pub(crate) fn trim(&self) -> Result<bool> {
        self.backend.catch_up()?;
        let is_read = self.readers.lock().earlier.iter().any(|reader| reader.strong_count() > 0);
        let Some(used) = (!is_read).then(|| used_pages(self.pages())).flatten() else { return Ok(false) };
        let (count, mut next) = (self.pages().count()?, 1);
        for pages in used.into_iter().chain(std::iter::once(count..count)) {
            self.pages().punch(next..pages.start)?;
            next = next.max(pages.end);
        }
        Ok(true)
    }

    /// Applies all of the changes or none, and returns once they are stable. No key may come twice.
    pub(crate) fn write<'a>(
        &self,
        changes: impl Iterator<Item = (&'a RawKey, Option<&'a [u8]>)>,
    ) -> Result<()> {
        self.backend.catch_up()?;
        {
            let Readers { latest, earlier } = &mut *self.readers.lock();
            earlier.append(latest);
            earlier.retain(|reader| reader.strong_count() > 0);
        }
        guarded(|| {
            let mut transaction = self.database()?.begin_write()?;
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
                    summed.extend(record_checksums(&key, value).as_flattened());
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
        })?;
        self.backend.catch_up()
    }

    /// Writes the changes together with where replay starts, and keeps the second copies of records up to date.
    pub(crate) fn write_checkpoint(&self, changes: &Changes, replay_from: Address) -> Result<()> {
        let (key, checkpoint) = (keys::checkpoint().raw, encode(&Checkpoint { replay_from })?);
        let twins = TWINNED_TABLES.map(|table| {
            let changed = changes.get(&RawKey::first_of(table)).and_then(Option::as_deref);
            (keys::twin(table), if table == key.table { Some(&checkpoint[..]) } else { changed })
        });
        let twins = twins.iter().filter(|(_, value)| value.is_some()).map(|(key, value)| (key, *value));
        let own = Vec::from_iter([(&key, Some(&checkpoint[..]))].into_iter().chain(twins));
        let changes = changes.in_order(None).map(|(key, value)| (key, value.as_deref()));
        let changes = changes.filter(|(changed, _)| own.iter().all(|(key, _)| key != changed));
        self.write(changes.chain(own.iter().copied()))
    }
}

impl Drop for IndexFile {
    fn drop(&mut self) {
        // Closing commits once more. If that fails, the next start recovers as after a crash.
        let _ = guarded(|| {
            drop(self.database.take());
            Ok(())
        });
    }
}

impl Stored {
    pub(crate) fn get<T>(&self, key: &RawKey, decode: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>> {
        let key = key.encode();
        guarded(|| Ok(self.0.get(&key[..])?.map(|value| decode(verified(&key, value.value())?))))?.transpose()
    }

    /// The records from `first` on, in order, until one is not `in_range`. That one is not checked.
    pub(crate) fn scan<F: Fn(&RawKey) -> bool>(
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

/// The keys from an absent one up to the next record.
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

fn verified<'a>(key: &[u8], summed: &'a [u8]) -> Result<&'a [u8]> {
    verified_value(key, summed).ok_or_else(bad_checksum)
}

fn bad_checksum() -> Error {
    Error::Inconsistent("a record of the index fails its checksum".into())
}

/// Runs a use of redb, which unwinds if it meets a page that is lost.
fn guarded<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(error)) => Err(Error::Inconsistent(format!("the index is unreadable: {error}"))),
        Err(_) => Err(Error::Inconsistent("a page of the index is bad in both copies".into())),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use redb::ReadableTableMetadata;

    use super::*;
    use crate::disk::SimulatedDisk;
    use crate::format::{INDEX_FILES, btree, checksum};
    use crate::index::pages::{read_versions, table_roots, visit_pages};
    use crate::index::salvaged_pages;

    #[test]
    fn removals_of_absent_keys_hide_no_removal_of_a_stored_one() {
        let disk = SimulatedDisk::new(1 << 30);
        let file = IndexFile::create(&*disk, INDEX_FILES, None, 1 << 20).unwrap();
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
                expected.remove(&key.id);
                expected.extend(value.map(|_| key.id));
            }
            file.write(changes.into_iter()).unwrap();

            let stored = file.stored().unwrap();
            let found = stored.scan(&keys[0], |_| true).unwrap().map(|record| record.unwrap().0.id);
            assert_eq!(found.collect::<BTreeSet<_>>(), expected, "round {round}");
        }
    }

    /// If this fails after an upgrade of redb, adapt `format/btree.rs`. The format's version may have to rise.
    #[test]
    fn the_pages_are_read_as_redb_wrote_them() {
        let (disk, large) = (SimulatedDisk::new(1 << 30), vec![7; 20_000]);
        let file = IndexFile::create(&*disk, INDEX_FILES, None, 1 << 20).unwrap();
        let keys: Vec<RawKey> = (0..20_000).map(|number| keys::garbage(number).raw).collect();
        let value = |key: &RawKey| if key.id.is_multiple_of(999) { &large[..] } else { &large[..9] };
        let pages = file.pages();
        // The two commits use different slots of the header.
        for end in [10_000, 20_000] {
            file.write(keys[end - 10_000..end].iter().map(|key| (key, Some(value(key))))).unwrap();
            let mut walked = Vec::new();
            let found = salvaged_pages::gather(pages, &mut |key, bytes| {
                walked.push((key, bytes.to_vec()));
                Ok(())
            });
            assert!(found.is_ok_and(|found| found.holes.is_empty() && !found.is_cut_off));
            assert!(walked.into_iter().eq(keys[..end].iter().map(|key| (key.clone(), value(key).to_vec()))));
        }
        let mut found = BTreeSet::new();
        salvaged_pages::scavenge(pages, &mut |key, _| found.insert(key).then_some(()).ok_or(Error::Exists))
            .unwrap();
        assert!(found.iter().eq(&keys));

        // The page size, the header pages and data pages of a region, and each slot's file format.
        let head = pages.head().unwrap();
        assert_eq!(head[12..24], *[4096_u32, 0, 1 << 20].map(u32::to_le_bytes).as_flattened());
        assert_eq!((&head[..4], head[64], head[192]), (&b"redb"[..], 3, 3));
        assert_eq!(btree::page_count(&head), pages.count().unwrap());
        let mut in_use = 0;
        assert!(visit_pages(pages, &mut |_| in_use += 1));
        assert_eq!((in_use, used_pages(pages).unwrap().into_iter().flatten().count()), (402, 402));

        let read = |pointer: btree::Pointer| {
            let ([page, _], is_intact) = read_versions(pages, pointer).unwrap();
            assert!(is_intact && pointer.matches(&page));
            page
        };
        let mut levels =
            vec![Vec::from_iter(table_roots(&read(btree::catalogs(&head)[0].unwrap())).map(read))];
        while let Some(branches) = levels.last().filter(|level| btree::is_branch(&level[0])) {
            levels.push(branches.iter().flat_map(|branch| btree::children(branch)).map(read).collect());
        }
        let (counts, stats) = (
            Vec::from_iter(levels.iter().map(|it| it.len() as u64)),
            file.stored().unwrap().0.stats().unwrap(),
        );
        assert_eq!(counts, [1, stats.branch_pages() - 1, stats.leaf_pages()]);
        // The root holds its children's hashes, and they hold theirs, so this digest covers every page.
        assert_eq!(checksum(&levels[0][0]), 1_464_342_906);
    }
}
