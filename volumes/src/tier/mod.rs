//! The archive tier. Cold blocks are packed into segments that only the archive has, and come back as copies of those.

mod mover;
mod packing;
pub mod pins;
mod recall;
mod survey;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use helixfs_store::Store;
use helixfs_store::format::{SegmentId, keys};
use helixfs_store::index::{Index, Until};
use helixfs_store::log::Segments;
use helixfs_store::waiting::Wakeup;
use helixfs_wire::{ArchiveState, Error, ObjectId, Result, Timestamp};
use mover::Mover;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use recall::Recalls;
pub use recall::recall;
use tokio::sync::Notify;

use crate::limits;

/// An empty object, beside the others.
const MARKER: &str = "marker";
/// The objects that are sought before an archive without it is taken for another.
const SAMPLED_OBJECTS: usize = 4;

/// Where a volume keeps its cold data. All of it blocks, and fails as unreachable while it cannot be used.
pub trait Archive: Send + Sync {
    /// The object is stable on return.
    fn put(&self, name: &str, bytes: &[u8]) -> Result<()>;

    /// It fails as damaged if the object is missing, or not what was put.
    fn get(&self, name: &str) -> Result<Vec<u8>>;

    fn delete(&self, name: &str) -> Result<()>;
}

pub struct Tier {
    pub due: Wakeup,
    setting: OnceLock<Setting>,
    /// Held across a round.
    mover: Mutex<Mover>,
    recalls: Recalls,
    failure: Mutex<Option<String>>,
    /// Writes wait once the log's volume has reached this, so that they do not outrun the archive.
    crowded_at: AtomicU64,
    relief: Notify,
}

struct Setting {
    archive: Arc<dyn Archive>,
    limit: u64,
    /// Of the objects' names. Each tenure has its own, as two copies of one state number their segments alike.
    prefix: String,
    /// The second at which files were last read. Reading changes no record, so a start forgets these.
    reads: Cache<ObjectId, i64>,
}

impl Setting {
    fn name_of(&self, segment: SegmentId) -> String {
        format!("{}/{:08x}", self.prefix, segment.0)
    }
}

impl Default for Tier {
    fn default() -> Self {
        Self {
            due: Wakeup::default(),
            setting: OnceLock::new(),
            mover: Mutex::default(),
            recalls: Recalls::default(),
            failure: Mutex::default(),
            crowded_at: AtomicU64::new(u64::MAX),
            relief: Notify::new(),
        }
    }
}

impl Tier {
    /// Only the first call counts, and says so.
    pub fn set(&self, store: &Store, archive: Arc<dyn Archive>, limit: u64) -> Result<bool> {
        let term = store.read(|index| index.get_or_default(&keys::term_state()))?.archive_term;
        let (prefix, reads) = (term.to_string(), Cache::new(limits::READ_TIMES));
        Ok(self.setting.set(Setting { archive, limit, prefix, reads }).is_ok())
    }

    pub fn note_read(&self, file: ObjectId) {
        if let Some(setting) = self.setting.get() {
            setting.reads.insert(file, Timestamp::now().seconds);
        }
    }

    /// Moves up to one object's worth, and says whether more is waiting.
    pub fn round(&self, store: &Store) -> Result<bool> {
        let Some(setting) = self.setting.get().filter(|_| store.check_changeable().is_ok()) else {
            self.allow(store, None);
            return Ok(false);
        };
        let outcome = self.mover.lock().round(self, setting, store);
        if outcome.is_err() {
            self.allow(store, None);
        }
        outcome
    }

    /// The next round looks at every file again.
    pub fn note_pins_changed(&self) {
        self.recalls.wants_survey.store(true, Relaxed);
        self.due.ring();
    }

    /// So many more bytes may be logged before writes wait, or else any number.
    fn allow(&self, store: &Store, bytes: Option<u64>) {
        let bytes = bytes.filter(|_| self.failure.lock().is_none());
        self.crowded_at.store(bytes.map_or(u64::MAX, |bytes| store.log.head().volume + bytes), Relaxed);
        self.relief.notify_waiters();
    }

    pub fn is_crowded(&self, store: &Store) -> bool {
        let at = self.crowded_at.load(Relaxed);
        at != u64::MAX && store.log.head().volume >= at
    }

    /// An archive that has stopped answering holds writes up only once.
    pub async fn await_room(&self, store: &Store) {
        loop {
            let relief = self.relief.notified();
            if !self.is_crowded(store) {
                return;
            }
            self.due.ring();
            if tokio::time::timeout(limits::ARCHIVE_TIMEOUT, relief).await.is_err() {
                self.allow(store, None);
            }
        }
    }

    /// An empty folder may stand where a disk is yet to be mounted. What was sent there would be hidden by that.
    fn require_own_place(&self, setting: &Setting, store: &Store) -> Result<()> {
        let (archive, marker) = (&setting.archive, format!("{}/{MARKER}", setting.prefix));
        let found = match archive.get(&marker) {
            Err(Error::Damaged(_)) => {
                let used = store.read(some_archived)?;
                if used.is_empty()
                    || used.iter().any(|segment| archive.get(&setting.name_of(*segment)).is_ok())
                {
                    archive.put(&marker, &[])
                } else {
                    Err(Error::Unreachable(
                        "the archive lacks what the volume has sent to it; is its URL right?".into(),
                    ))
                }
            }
            found => found.map(drop),
        };
        found.or_else(|error| self.using(store, Err(error)))
    }

    /// Takes note of whether the archive can be used.
    fn using<T>(&self, store: &Store, outcome: Result<T>) -> Result<T> {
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

    pub fn state(&self, store: &Store) -> Result<Option<ArchiveState>> {
        let Some(setting) = self.setting.get() else { return Ok(None) };
        Ok(Some(ArchiveState {
            folder: setting.prefix.clone(),
            limit_bytes: setting.limit,
            local_bytes: local_bytes(&store.log.segments),
            archived_bytes: store.read(archived_bytes)?,
            failure: self.failure.lock().clone(),
        }))
    }
}

fn archived_bytes(index: &Index<'_>) -> Result<u64> {
    Ok(index.require(&keys::totals())?.used_bytes.saturating_sub(hot_bytes(index)?))
}

/// A few of the objects that are in use.
fn some_archived(index: &Index<'_>) -> Result<Vec<SegmentId>> {
    let first = index.get_or_default(&keys::term_state())?.first_archived;
    let used = index.scan(&keys::usage(first), Until::Id((SegmentId::LOG - 1).into()), SAMPLED_OBJECTS)?;
    Ok(used.into_iter().map(|(key, _)| SegmentId(key.id as u32)).collect())
}

/// What is in use, and only on this disk.
fn hot_bytes(index: &Index<'_>) -> Result<u64> {
    let first_archived = index.get_or_default(&keys::term_state())?.first_archived;
    let last_local = Until::Id(first_archived.0.saturating_sub(1).into());
    let cold = index.scan(&keys::usage(SegmentId(0)), last_local, usize::MAX)?;
    let logged = index.scan(&keys::usage(SegmentId(SegmentId::LOG)), Until::EndOfTable, usize::MAX)?;
    Ok(cold.iter().chain(&logged).map(|(_, bytes)| bytes).sum())
}

fn local_bytes(segments: &Segments) -> u64 {
    // One that has no length has just been deleted.
    segments.list().into_iter().map(|segment| segments.length(segment).unwrap_or(0)).sum()
}
