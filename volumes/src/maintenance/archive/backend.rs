//! The storage behind the archive: the names of its objects, and whether it can be used.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use helixfs_store::format::{SegmentId, keys};
use helixfs_store::{Index, Store, Until};
use helixfs_wire::{Error, Result};
use parking_lot::Mutex;

/// An empty object, which shows that the archive is the one that the volume has used.
const MARKER: &str = "marker";
/// Ends the name of a tombstone, which is an empty object too.
const UNUSED: &str = ".unused";
/// Two clones of a disk would send different objects under the same numbers, so each start skips up to this many.
const GAP: u32 = 1024;
/// If the marker is missing, this many other objects are sought before the archive is taken for a wrong one.
const SAMPLED_OBJECTS: usize = 4;

/// Where a volume keeps its cold data. Every method blocks, and fails as unreachable during an outage.
pub trait Archive: Send + Sync {
    /// The object is stable on return.
    fn put(&self, name: &str, bytes: &[u8]) -> Result<()>;

    /// It fails as damaged if the object is missing, or not what was put.
    fn get(&self, name: &str) -> Result<Vec<u8>>;

    fn delete(&self, name: &str) -> Result<()>;

    /// The names in a folder, but for objects that have plainly been cut short.
    fn list(&self, folder: &str) -> Result<Vec<String>>;
}

#[derive(Clone, Copy)]
pub struct ArchivePolicy {
    /// The most that the volume's data should take on its own disk.
    pub local_limit: u64,
    /// How long an unused object waits to be deleted.
    pub grace: Duration,
    /// The folder that this one is a copy of is gone, so its objects may be deleted too.
    pub adopts: bool,
}

/// What the archive has of one volume.
#[derive(Default)]
pub struct Listing {
    pub has_marker: bool,
    pub objects: BTreeSet<SegmentId>,
    /// The objects that some copy of the volume means to delete.
    pub tombstones: BTreeSet<SegmentId>,
}

pub struct Backend {
    archive: Arc<dyn Archive>,
    /// Starts the objects' names. Each term has its own, because two copies of a volume number their segments alike.
    prefix: String,
    failure: Mutex<Option<String>>,
    /// The least number of the next object.
    next: Mutex<SegmentId>,
    /// The objects whose last download has failed for damage.
    rotten: Mutex<BTreeSet<SegmentId>>,
}

fn some_way_after(segment: SegmentId) -> Result<SegmentId> {
    Ok(SegmentId(segment.0.saturating_add(u32::from_le_bytes(helixfs_wire::random()?) % GAP)))
}

impl Backend {
    pub fn new(store: &Store, archive: Arc<dyn Archive>) -> Result<Self> {
        let state = store.read(|index| index.term_state())?;
        let (prefix, next) = (state.archive_term.to_string(), some_way_after(state.next_cold)?.into());
        Ok(Self { archive, prefix, failure: Mutex::default(), next, rotten: Mutex::default() })
    }

    pub fn next_segment(&self, store: &Store) -> Result<SegmentId> {
        Ok(store.read(|index| index.term_state())?.next_cold.max(*self.next.lock()))
    }

    /// Fails if another copy of the volume has used a number, and moves away from that copy's numbers.
    pub fn require_unused(&self, store: &Store, segment: SegmentId) -> Result<()> {
        match self.archive.get(&self.name_of(segment)) {
            Err(Error::Damaged(_)) => Ok(()),
            Err(error) => self.note(store, Err(error)),
            Ok(_) => {
                *self.next.lock() = some_way_after(segment.next())?;
                Err(Error::Unreachable("another copy of the volume uses its archive".into()))
            }
        }
    }

    pub fn list(&self, store: &Store) -> Result<Listing> {
        let mut listing = Listing::default();
        for name in self.note(store, self.archive.list(&self.prefix))? {
            listing.has_marker |= name == MARKER;
            let (digits, set) = match name.strip_suffix(UNUSED) {
                Some(digits) => (digits, &mut listing.tombstones),
                None => (&*name, &mut listing.objects),
            };
            set.extend(u32::from_str_radix(digits, 16).map(SegmentId));
        }
        self.rotten.lock().iter().for_each(|segment| _ = listing.objects.remove(segment));
        Ok(listing)
    }

    pub fn set_tombstone(&self, store: &Store, segment: SegmentId, is_there: bool) -> Result<()> {
        let name = self.name_of(segment) + UNUSED;
        self.note(store, if is_there { self.archive.put(&name, &[]) } else { self.archive.delete(&name) })
    }

    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    /// Why the last use of the archive failed, if it did.
    pub fn failure(&self) -> Option<String> {
        self.failure.lock().clone()
    }

    fn name_of(&self, segment: SegmentId) -> String {
        format!("{}/{:08x}", self.prefix, segment.0)
    }

    /// Stores an object, and reads it back to compare.
    pub fn upload(&self, store: &Store, segment: SegmentId, bytes: &[u8]) -> Result<()> {
        let name = self.name_of(segment);
        let verified = self.archive.put(&name, bytes).and_then(|()| match self.archive.get(&name) {
            Ok(stored) if stored == bytes => Ok(()),
            Ok(_) | Err(Error::Damaged(_)) => {
                Err(Error::Unreachable("an object read back from the archive differs from what was stored; check the archive's storage".into()))
            }
            Err(error) => Err(error),
        });
        self.note(store, verified).inspect(|()| _ = self.rotten.lock().remove(&segment))
    }

    /// Gives `None` if the archive has lost the object.
    pub fn download(&self, store: &Store, segment: SegmentId) -> Result<Option<Vec<u8>>> {
        let fetched = match self.archive.get(&self.name_of(segment)) {
            Err(Error::Damaged(_)) => {
                store.log.segments.note_lost(segment);
                self.rotten.lock().insert(segment);
                Ok(None)
            }
            fetched => fetched.inspect(|_| _ = self.rotten.lock().remove(&segment)).map(Some),
        };
        self.note(store, fetched)
    }

    pub fn delete(&self, store: &Store, segment: SegmentId) -> Result<()> {
        self.note(store, self.archive.delete(&self.name_of(segment)))
    }

    /// Fails unless this is the archive that the volume has used so far. An empty folder may stand where a disk is
    /// yet to be mounted, and the mount would hide whatever had been sent there.
    pub fn require_marker(&self, store: &Store) -> Result<()> {
        let marker = format!("{}/{MARKER}", self.prefix);
        let found = match self.archive.get(&marker) {
            Err(Error::Damaged(_)) => {
                let used = store.read(some_archived)?;
                if used.is_empty() || used.iter().any(|it| self.archive.get(&self.name_of(*it)).is_ok()) {
                    self.archive.put(&marker, &[])
                } else {
                    Err(Error::Unreachable(
                        "the archive lacks what the volume has sent to it; is its URL right?".into(),
                    ))
                }
            }
            found => found.map(drop),
        };
        found.or_else(|error| self.note(store, Err(error)))
    }

    /// Takes note of whether the archive can be used.
    fn note<T>(&self, store: &Store, outcome: Result<T>) -> Result<T> {
        let failure = outcome.as_ref().err().map(Error::to_string);
        let volume = store.log.segments.disk().label();
        match (std::mem::replace(&mut *self.failure.lock(), failure.clone()), failure) {
            (None, Some(cause)) => {
                tracing::error!(volume, cause, "cannot use the archive, and will keep trying")
            }
            (Some(_), None) => tracing::info!(volume, "the archive answers again"),
            _ => {}
        }
        outcome
    }
}

/// A few of the objects that are in use.
fn some_archived(index: &Index<'_>) -> Result<Vec<SegmentId>> {
    let first = index.term_state()?.first_archived;
    let used = index.scan(&keys::usage(first), Until::Id((SegmentId::LOG - 1).into()), SAMPLED_OBJECTS)?;
    Ok(used.into_iter().map(|(key, _)| SegmentId(key.id as u32)).collect())
}
