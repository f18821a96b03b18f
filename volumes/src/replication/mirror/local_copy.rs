//! A mirror's folder: applies what has been received, sees that the copy stays whole, and serves reads from it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use helixfs_net::Binding;
use helixfs_store::disk::Disk;
use helixfs_store::format::{
    Address, INDEX_FILES, MirrorStage, SUCCESSOR_FILE, SegmentId, VOLUME_FILES, keys, segment_file,
};
use helixfs_store::{Store, following, off_thread};
use helixfs_wire::{CheckOptions, Error, FeedKind, PlainName, Point, Result};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::assignment::Assignment;
use super::backlog::{Backlog, Commit};
use super::fill;
use super::standing::{Fill, Standing};
use crate::fs::content;
use crate::limits;
use crate::maintenance::reclaim::compactor;
use crate::maintenance::{Checks, check};
use crate::replication::connection::Connection;
use crate::replication::copy::Source;
use crate::replication::{Folder, LocalVolume};

/// A mirror scrubs slowly, to leave the disk to the mounts.
const SCRUB_RATE: u64 = 64 << 20;
/// A copy whose blocks were read longer ago than this reads them again before it is handed the volume.
const VERIFICATION_LIFETIME: Duration = Duration::from_secs(600);

#[derive(Default)]
struct Copying {
    disk: Option<Arc<dyn Disk>>,
    inspected_at: Option<Instant>,
    /// When the index file last took in what was applied, and how far that was.
    checkpoint: Option<(Instant, Point)>,
    refilled_at: Option<Instant>,
    /// When every block was last known to be right.
    verified_at: Option<Instant>,
}

pub struct Mirror<V> {
    pub name: PlainName,
    pub assignment: Assignment,
    pub checks: Arc<Checks>,
    pub(super) primary: Arc<Connection>,
    pub(super) folder: Folder,
    /// Notified when there is something to apply or a fill may start, and when the copy has advanced.
    pub(super) work: Notify,
    pub(super) applied: Notify,
    volume: RwLock<Option<Arc<V>>>,
    /// Held across any work on the folder but receiving. Taken first.
    copying: Mutex<Copying>,
    /// Absent while the copy is closed, or needs a fill.
    backlog: Mutex<Option<(Backlog, Arc<V>)>>,
    pub(super) standing: Mutex<Standing>,
    problem: Mutex<Option<String>>,
}

impl<V: LocalVolume> Mirror<V> {
    /// A copy that will not open is filled again.
    pub fn open(name: PlainName, folder: Folder, assignment: Assignment) -> Arc<Self> {
        let (checks, primary, work, applied, volume, copying, backlog, standing, problem) =
            Default::default();
        let mirror = Self {
            name,
            assignment,
            checks,
            primary,
            folder,
            work,
            applied,
            volume,
            copying,
            backlog,
            standing,
            problem,
        };
        let is_old_primary = mirror.folder.has_any(&[SUCCESSOR_FILE]) != Ok(false);
        if mirror.assignment.is_copy() && !is_old_primary && mirror.folder.key().is_some() {
            let opened = mirror.reopen(&mut mirror.copying.lock());
            mirror.note(opened.err());
        }
        Arc::new(mirror)
    }

    /// The open copy, or why there is none.
    pub fn volume(&self) -> Result<Arc<V>> {
        let lacking = || self.problem().unwrap_or("the mirror is being filled".into());
        self.volume.read().clone().ok_or_else(|| Error::Unreachable(lacking()))
    }

    pub fn problem(&self) -> Option<String> {
        self.problem.lock().clone()
    }

    pub fn point(&self) -> Option<Point> {
        self.volume().ok()?.store().read(|index| index.get(&keys::copied())).ok()?
    }

    /// By the primary's last word, which an arbiter's record overrides.
    pub fn is_in_sync(&self) -> bool {
        self.standing.lock().is_in_sync
    }

    /// The operator has told the primary to go on without this mirror.
    pub fn note_dropped(&self) {
        self.standing.lock().is_in_sync = false;
    }

    /// Whether the copy has all that it has confirmed, as far as is known.
    pub(super) fn is_whole(&self) -> bool {
        self.volume().is_ok() && !self.standing.lock().fill.is_some_and(|fill| fill.is_damaged)
    }

    pub fn note(&self, problem: Option<Error>) {
        let (problem, mirror) = (problem.map(|problem| problem.to_string()), &self.name);
        match (std::mem::replace(&mut *self.problem.lock(), problem.clone()), problem) {
            (None, Some(cause)) => {
                tracing::warn!(%mirror, cause, "a mirror is held up, and will keep trying")
            }
            (Some(_), None) => tracing::info!(%mirror, "a mirror follows again"),
            _ => {}
        }
    }

    /// The mirror does nothing more to its folder or its assignment after this returns.
    pub fn dismiss(&self) {
        self.assignment.dismiss();
        self.close_volume(&mut self.copying.lock());
    }

    /// Closes the copy, and keeps all other work off its folder while `work` runs.
    pub(super) fn with_closed_folder<T>(&self, work: impl FnOnce(&Folder) -> T) -> T {
        let copying = &mut *self.copying.lock();
        self.close_volume(copying);
        work(&self.folder)
    }

    /// It fails as not open while the mirror takes nothing from the log.
    pub(super) fn with_backlog<T>(&self, work: impl FnOnce(&mut Backlog, &Store) -> Result<T>) -> Result<T> {
        let mut backlog = self.backlog.lock();
        let (backlog, volume) =
            backlog.as_mut().filter(|_| self.standing.lock().fill.is_none()).ok_or(Error::NotOpen)?;
        let outcome = work(backlog, volume.store());
        if backlog.has_confirmed() {
            self.work.notify_one();
        }
        outcome
    }

    pub(super) fn require_fill(&self, is_full: bool) {
        self.standing.lock().fill.get_or_insert_default().is_full |= is_full;
    }

    fn require_refill(&self) {
        if !std::mem::replace(&mut self.standing.lock().fill.get_or_insert_default().is_damaged, true) {
            tracing::error!(mirror = %self.name, "a mirror is damaged, and is filled again");
        }
    }

    /// Does what is due, and says whether the copy is ready to be handed the volume.
    pub(super) async fn maintain(self: &Arc<Self>, owner: &Binding) -> Result<bool> {
        let mirror = Arc::clone(self);
        let is_ready = off_thread(move || mirror.keep_up(&mut mirror.copying.lock())).await?;
        let Some(need) = self.standing.lock().fill.filter(|fill| fill.may_start) else { return Ok(is_ready) };
        let (mirror, source) =
            (Arc::clone(self), Source::start(owner.clone(), self.point(), FeedKind::Whole).await?);
        let filled = off_thread(move || mirror.fill(&mut mirror.copying.lock(), source, need)).await;
        if filled == Err(Error::NoSpace) {
            self.require_fill(true);
        }
        filled.map(|()| false)
    }

    fn keep_up(&self, copying: &mut Copying) -> Result<bool> {
        self.may_continue()?;
        self.inspect(copying)?;
        self.recover(copying)?;
        let Ok(volume) = self.volume() else {
            self.require_fill(false);
            return Ok(false);
        };
        let commits = self.backlog.lock().as_mut().map(|(backlog, _)| backlog.take_confirmed());
        self.apply(&volume, commits.unwrap_or_default())?;
        let (store, has) = (volume.store(), self.point());
        let is_due = copying.checkpoint.zip(has).is_none_or(|((at, stored), has)| {
            let segments = Address(has.log).segment().0.saturating_sub(Address(stored.log).segment().0);
            stored != has
                && (at.elapsed() > limits::CHECKPOINT_INTERVAL || segments > limits::REPLAYED_SEGMENTS)
        });
        if is_due || following::is_checkpoint_due(store) {
            self.checkpoint(copying, store).inspect_err(|error| match error {
                Error::NoSpace => self.require_fill(true),
                _ => self.require_refill(),
            })?;
        }
        let is_receiving = self.assignment.stage() == MirrorStage::Receiving;
        copying.verified_at.take_if(|at| !is_receiving && at.elapsed() > VERIFICATION_LIFETIME);
        if !is_receiving || self.standing.lock().fill.is_some() {
            return Ok(false);
        }
        // The old primary's folder is deleted after a handover, so the blocks here must be known to be right.
        let is_ready = copying.verified_at.is_some();
        match (!is_ready).then(|| self.verify(store)) {
            Some(Err(error)) if error.is_fault() => self.require_refill(),
            Some(verified) => verified.map(|()| copying.verified_at = Some(Instant::now()))?,
            None => {}
        }
        Ok(is_ready)
    }

    fn apply(&self, volume: &V, commits: Vec<Commit>) -> Result<()> {
        let has_any = !commits.is_empty();
        commits.into_iter().try_for_each(|it| following::apply(volume.store(), it.changes, it.point))?;
        self.point().inspect(|has| self.standing.lock().note_applied(*has));
        if has_any {
            volume.replication().pending_views().advanced.notify_waiters();
            self.applied.notify_waiters();
        }
        Ok(())
    }

    fn checkpoint(&self, copying: &mut Copying, store: &Store) -> Result<()> {
        following::checkpoint(store)?;
        let point = store.read(|index| index.require(&keys::copied()))?;
        copying.checkpoint = Some((Instant::now(), point));
        self.backlog.lock().iter_mut().for_each(|(backlog, _)| backlog.note_checkpoint(point));
        Ok(())
    }

    /// Stores all that has been received in the index file, for a mirror that takes over.
    pub(super) fn drain(&self) -> Result<()> {
        let copying = &mut *self.copying.lock();
        self.recover(copying)?;
        let (volume, backlog) = (self.volume()?, self.backlog.lock().take());
        let backlog = backlog.map_or_else(|| Backlog::open(volume.store()), |(it, _)| Ok(it))?;
        self.apply(&volume, backlog.take_all(volume.store())?)?;
        self.checkpoint(copying, volume.store())
    }

    fn verify(&self, store: &Store) -> Result<()> {
        let (records, mut bytes) = (store.image(), Vec::new());
        content::all_extents(&records)?.try_for_each(|extent| {
            bytes.clear();
            content::read_extent(&store.log, self.may_continue().and(extent)?, &mut bytes)
        })
    }

    fn disk(&self, copying: &mut Copying) -> Result<Arc<dyn Disk>> {
        let disk = copying.disk.take().map_or_else(|| self.folder.lock(), Ok)?;
        Ok(Arc::clone(copying.disk.insert(disk)))
    }

    fn reopen(&self, copying: &mut Copying) -> Result<()> {
        self.close_volume(copying);
        let volume =
            Arc::new(V::open_copy(self.disk(copying)?, self.folder.tuning, Arc::clone(&self.checks))?);
        volume.maintenance().healer().add(self.primary.clone());
        volume.replication().follow(Arc::clone(&self.primary));
        *self.backlog.lock() = Some((Backlog::open(volume.store())?, Arc::clone(&volume)));
        *self.volume.write() = Some(volume);
        self.applied.notify_waiters();
        Ok(())
    }

    fn close_volume(&self, copying: &mut Copying) {
        (*self.backlog.lock(), copying.checkpoint) = (None, None);
        let volume = self.volume.write().take();
        volume.inspect(|volume| volume.leave());
        copying.disk.take().inspect(|disk| disk.release());
    }

    fn may_continue(&self) -> Result<()> {
        let is_following =
            self.assignment.is_following() && !self.assignment.is_dismissed() && self.primary.is_connected();
        if is_following { Ok(()) } else { Err(Error::Unreachable("the mirror has lost its primary".into())) }
    }

    /// A copy is filled afresh only if it is damaged or gone, since it may be newer than the primary.
    fn recover(&self, copying: &mut Copying) -> Result<()> {
        if self.volume().is_ok() {
            return Ok(());
        }
        self.close_volume(copying);
        self.disk(copying)?;
        match self.folder.has_any(&INDEX_FILES)?.then(|| self.reopen(copying)) {
            None | Some(Err(Error::Damaged(_) | Error::Inconsistent(_))) => Ok(()),
            Some(opened) => opened,
        }
    }

    /// An earlier copy serves on until this is whole.
    fn fill(&self, copying: &mut Copying, source: Source, need: Fill) -> Result<()> {
        self.may_continue()?;
        *self.backlog.lock() = None;
        let (has, old, rejoining) = (self.point(), self.volume().ok(), self.assignment.rejoining());
        let may_continue = || self.may_continue();
        let job = fill::Job {
            disk: self.disk(copying)?,
            old: has.zip(old.as_ref().map(|old| old.store())),
            linked_before: rejoining.as_ref().map(|it| it.parted_in),
            need,
            may_continue: &may_continue,
        };
        match job.run(&source) {
            Err(Error::NoSpace) if need.is_full && has.is_some() => {
                job.require_room_in_place_of_old(source)?;
                tracing::warn!(mirror = %self.name, "a mirror's disk has room for only one copy, so the stale one gives way");
                self.close_volume(copying);
                return fill::erase(self.disk(copying)?);
            }
            filled => filled?,
        }
        self.reopen(copying)?;
        tracing::info!(mirror = %self.name, "filled a mirror");
        self.standing.lock().fill = None;
        self.note(None);
        copying.verified_at = (has.is_none() || need.is_damaged).then(Instant::now).or(copying.verified_at);
        if need.is_damaged && self.assignment.stage() == MirrorStage::Following {
            copying.refilled_at = Some(Instant::now());
        }
        if has.is_none() {
            check::note_scheduled_check(self.volume()?.store().log.segments.disk(), SystemTime::now())?;
        }
        self.end_rejoining()
    }

    /// Deletes the old primary's folder once the mirror is whole, unless that is to be set aside.
    fn end_rejoining(&self) -> Result<()> {
        let former = self.folder.former();
        match self.assignment.rejoining().filter(|_| former.exists()) {
            Some(rejoining) if rejoining.set_aside_as.is_some() => return Ok(()),
            Some(_) => former.all.remove(&former.name)?,
            None => {}
        }
        self.assignment.update(|stored| stored.rejoining.take().is_some())
    }

    /// Looks for files that are lost or damaged, starts a scrub when due, and deletes unused segments.
    fn inspect(&self, copying: &mut Copying) -> Result<()> {
        if copying.inspected_at.is_some_and(|at| at.elapsed() < limits::MIRROR_INSPECTION_INTERVAL) {
            return Ok(());
        }
        copying.inspected_at = Some(Instant::now());
        let Ok(volume) = self.volume() else { return Ok(()) };
        self.end_rejoining()?;
        let (store, names) = (volume.store(), self.disk(copying)?.names().unwrap_or_default());
        let names = foldhash::HashSet::from_iter(names.iter().map(String::as_str));
        if !INDEX_FILES.iter().chain(&VOLUME_FILES).all(|file| names.contains(file)) {
            tracing::error!(mirror = %self.name, "a mirror has lost some of its files, and is opened again");
            self.close_volume(copying);
            return Ok(());
        }
        let (Ok((_, usage)), Some(has)) = (compactor::usage(store), self.point()) else {
            self.require_refill();
            return Ok(());
        };
        let lacks_data = usage.keys().any(|segment| !names.contains(&*segment_file(*segment)));
        // The primary may have the same damage, which filling cannot repair, so refills are spaced out.
        let is_damaged = copying.refilled_at.is_none_or(|at| at.elapsed() > limits::REPAIR_PERIOD)
            && (store.file().pages().has_lost() || volume.maintenance().damage().has_unrepaired());
        if lacks_data || is_damaged {
            self.require_refill();
        }
        let segments = &store.log.segments;
        let is_past = |it: SegmentId| it < Address(if it.is_cold() { has.cold } else { has.log }).segment();
        let unused =
            Vec::from_iter(segments.list().into_iter().filter(|it| is_past(*it) && !usage.contains_key(it)));
        if !unused.is_empty() {
            self.checkpoint(copying, store)?;
            unused.into_iter().try_for_each(|segment| segments.remove(segment))?;
        }

        let is_recent =
            |last: SystemTime| last.elapsed().is_ok_and(|age| age < limits::MIRROR_SCRUB_INTERVAL);
        if !check::last_scheduled_check(segments.disk()).is_some_and(is_recent) && !self.checks.is_running() {
            check::note_scheduled_check(segments.disk(), SystemTime::now())?;
            volume.start_check(CheckOptions {
                repair: false,
                rate: Some(SCRUB_RATE),
                accepts_loss: false,
            })?;
        }
        Ok(())
    }
}
