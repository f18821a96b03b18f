//! A mirror's folder: brings it up to date, sees that it stays whole, and serves reads from it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use helixfs_net::Binding;
use helixfs_store::disk::{Disk, lock_folder};
use helixfs_store::format::{
    Address, INDEX_FILES, MirrorStage, SegmentId, VOLUME_FILES, keys, predates, segment_file,
};
use helixfs_store::index::Changes;
use helixfs_store::log::{ExtentWriter, Segments};
use helixfs_store::{Store, following, off_thread};
use helixfs_wire::{CheckOptions, Error, FeedKind, PlainName, Point, Result, Timestamp};
use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;

use super::assignment::Assignment;
use super::room::{self, Allowance};
use crate::access::secrets;
use crate::fs::content::Extents;
use crate::limits;
use crate::maintenance::reclaim::compactor;
use crate::maintenance::{Checks, check};
use crate::replication::connection::Connection;
use crate::replication::copy::{Replica, Source};
use crate::replication::{LocalVolume, copy};

/// A mirror scrubs slowly, to leave the disk to the mounts.
const SCRUB_RATE: u64 = 64 << 20;
/// A copy whose blocks were read longer ago than this reads them again before it takes the volume over.
const VERIFICATION_LIFETIME: Duration = Duration::from_secs(600);

#[derive(Default)]
struct Copying {
    disk: Option<Arc<dyn Disk>>,
    /// The primary no longer has some blocks that its log names.
    needs_whole: bool,
    /// The disk has lacked room, so what the primary has removed since must not be fetched.
    is_full: bool,
    /// Every block is read, and fetched again if it is wrong.
    needs_refill: bool,
    inspected_at: Option<Instant>,
    refilled_at: Option<Instant>,
    /// When every block was last known to be right.
    verified_at: Option<Instant>,
}

pub struct Mirror<V> {
    pub name: PlainName,
    pub assignment: Assignment,
    pub checks: Arc<Checks>,
    pub(super) primary: Arc<Connection>,
    /// When the copy last had all that the primary had.
    pub(super) current_at: Mutex<Option<Timestamp>>,
    folder: PathBuf,
    volume: RwLock<Option<Arc<V>>>,
    /// Held across any work on the folder.
    copying: Mutex<Copying>,
    problem: Mutex<Option<String>>,
}

impl<V: LocalVolume> Mirror<V> {
    /// A copy that will not open is filled again.
    pub fn open(name: PlainName, folder: PathBuf, assignment: Assignment) -> Arc<Self> {
        let (checks, primary, current_at, volume, copying, problem) = Default::default();
        let mirror = Self { name, assignment, checks, primary, current_at, folder, volume, copying, problem };
        if mirror.assignment.is_copy() && secrets::key_in(&mirror.folder).is_some() {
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

    /// Takes no lock, so it also answers while the copy is being opened again.
    pub(super) fn has_index(&self) -> Result<bool> {
        INDEX_FILES.iter().try_fold(false, |found, file| Ok(found || self.folder.join(file).try_exists()?))
    }

    /// The mirror does nothing more to its folder or its assignment after this returns.
    pub fn dismiss(&self) {
        self.assignment.dismiss();
        self.close_volume(&mut self.copying.lock());
    }

    /// Closes the copy, and keeps all other work off its folder while `work` runs.
    pub(super) fn with_closed_folder<T>(&self, work: impl FnOnce(&Path) -> T) -> T {
        let copying = &mut *self.copying.lock();
        self.close_volume(copying);
        work(&self.folder)
    }

    /// Returns once the copy has got as far as `aim`, and says whether it can take the volume over now. It cannot
    /// just after reading all of its blocks, as that leaves it far behind.
    pub(super) async fn reach_point(self: &Arc<Self>, owner: &Binding, aim: Point) -> Result<bool> {
        let (mirror, owner, runtime) = (Arc::clone(self), owner.clone(), Handle::current());
        off_thread(move || mirror.catch_up(&owner, &runtime, aim)).await
    }

    fn disk(&self, copying: &mut Copying) -> Result<Arc<dyn Disk>> {
        let disk = copying.disk.take().map_or_else(|| lock_folder(&self.folder), Ok)?;
        Ok(Arc::clone(copying.disk.insert(disk)))
    }

    fn reopen(&self, copying: &mut Copying) -> Result<()> {
        self.close_volume(copying);
        let volume = V::open_copy(self.disk(copying)?, Arc::clone(&self.checks))?;
        volume.maintenance().healer().add(self.primary.clone());
        volume.replication().follow(Arc::clone(&self.primary));
        *self.volume.write() = Some(Arc::new(volume));
        Ok(())
    }

    fn close_volume(&self, copying: &mut Copying) {
        let volume = self.volume.write().take();
        volume.inspect(|volume| volume.leave());
        copying.disk.take().inspect(|disk| disk.release());
    }

    fn may_continue(&self) -> Result<()> {
        let is_following =
            self.assignment.is_copy() && !self.assignment.is_dismissed() && self.primary.is_connected();
        if is_following { Ok(()) } else { Err(Error::Unreachable("the mirror has lost its primary".into())) }
    }

    fn catch_up(&self, owner: &Binding, runtime: &Handle, aim: Point) -> Result<bool> {
        let (copying, is_receiving) =
            (&mut *self.copying.lock(), self.assignment.stage() == MirrorStage::Receiving);
        self.may_continue()?;
        self.inspect(copying)?;
        self.recover(copying)?;
        // The old primary's folder is deleted after a handover, so the blocks here must be known to be right.
        copying.verified_at.take_if(|at| !is_receiving && at.elapsed() > VERIFICATION_LIFETIME);
        copying.needs_refill |= is_receiving && copying.verified_at.is_none();
        let is_ready = is_receiving && !copying.needs_refill;
        let mut is_behind = copying.needs_refill || self.point() != Some(aim);
        while is_behind {
            let advanced = self.advance(copying, owner, runtime);
            copying.is_full |= advanced == Err(Error::NoSpace);
            advanced?;
            self.may_continue()?;
            is_behind = self.point().is_none_or(|has| has.log < aim.log);
        }
        Ok(is_ready)
    }

    /// A copy is filled afresh only if it is damaged or gone, since it may be newer than the primary.
    fn recover(&self, copying: &mut Copying) -> Result<()> {
        if self.volume().is_ok() {
            return Ok(());
        }
        self.close_volume(copying);
        self.disk(copying)?;
        match self.has_index()?.then(|| self.reopen(copying)) {
            None | Some(Err(Error::Damaged(_) | Error::Inconsistent(_))) => Ok(()),
            Some(opened) => opened,
        }
    }

    fn advance(&self, copying: &mut Copying, owner: &Binding, runtime: &Handle) -> Result<()> {
        let has = self.point();
        let needs_whole = copying.needs_whole || copying.needs_refill || copying.is_full;
        let kind = if needs_whole { FeedKind::Whole } else { FeedKind::Changes };
        let source = Source::open(owner.clone(), runtime.clone(), has, kind)?;
        match has {
            // This may be the only copy of what the primary has lost, so it is not overwritten.
            Some(_) if !source.info.continues => Err(Error::invalid(
                "its copy is not of the primary's history, as after a restore; promote it, or add it again with --refill",
            )),
            Some(has) if !source.info.is_whole => {
                let volume = self.volume()?;
                let applied = apply(volume.store(), &source, has);
                copying.needs_whole = matches!(applied, Err(Error::Stale));
                volume.replication().pending_views().advanced.notify_waiters();
                if copying.needs_whole { Ok(()) } else { applied }
            }
            _ => match self.fill(copying, &source, has) {
                Err(Error::NoSpace) if copying.is_full && has.is_some() => {
                    drop(source);
                    self.replace_if_it_fits(
                        copying,
                        &Source::open(owner.clone(), runtime.clone(), has, kind)?,
                    )
                }
                filled => filled,
            },
        }
    }

    /// Drops the old copy if the volume fits only in its place. The primary has all that has followed from it.
    fn replace_if_it_fits(&self, copying: &mut Copying, whole: &Source) -> Result<()> {
        if !whole.info.continues || !room::fits_alone(&Segments::find(self.disk(copying)?)?, whole.changes())?
        {
            return Err(Error::NoSpace);
        }
        // The old copy may have the only good version of a block.
        whole.again()?.verify()?;
        tracing::warn!(mirror = %self.name, "a mirror's disk has room for only one copy, so the stale one gives way");
        self.close_volume(copying);
        let segments = Segments::find(self.disk(copying)?)?;
        INDEX_FILES.iter().try_for_each(|file| segments.disk().remove(file))?;
        segments.disk().sync_names()?;
        segments.list().into_iter().try_for_each(|segment| segments.remove(segment))
    }

    /// An earlier copy serves on until this is whole. What an earlier attempt has fetched is used.
    fn fill(&self, copying: &mut Copying, source: &Source, has: Option<Point>) -> Result<()> {
        let replica = Replica::open(self.disk(copying)?, &source.info.keys)?;
        let (disk, mut allowance) = (self.disk(copying)?, Allowance::default());
        let filling = replica.fill(source.changes().map(|change| {
            let change = self.may_continue().and(change)?;
            allowance.take_record(&*disk, &change).map(|()| change)
        }))?;
        let (segments, mut allowance) = (filling.extent_writer.segments, Allowance::default());
        if copying.is_full {
            let old = self.volume().ok().map(|volume| compactor::usage(volume.store()));
            let is_of_old_copy = |segment: &SegmentId| match &old {
                Some(Ok((_, usage))) => usage.contains_key(segment),
                unreadable => unreadable.is_some(),
            };
            room::make(segments, filling.extents()?, is_of_old_copy)?;
        }
        let is_new = |address| !has.is_some_and(|has| predates(address, has));
        let lacking = filling.extents()?.map(|extent| {
            let extent = self.may_continue().and(extent)?;
            let is_doubtful = is_new(extent.address) || copying.needs_refill;
            Ok((is_doubtful && !filling.extent_writer.holds(extent, is_new(extent.address))?)
                .then_some(extent))
        });
        source.fetch(lacking.filter_map(Result::transpose), |extent, bytes| {
            allowance.take(segments.disk(), extent)?;
            filling.extent_writer.put(extent, &bytes, is_new(extent.address))
        })?;
        filling.finish(source.info.point)?;
        tracing::info!(mirror = %self.name, "filled a mirror");
        self.reopen(copying)?;
        (copying.needs_whole, copying.is_full) = (false, false);
        copying.verified_at =
            (has.is_none() || copying.needs_refill).then(Instant::now).or(copying.verified_at);
        if std::mem::take(&mut copying.needs_refill) && self.assignment.stage() == MirrorStage::Following {
            copying.refilled_at = Some(Instant::now());
        }
        if has.is_none() {
            check::note_scheduled_check(self.volume()?.store().log.segments.disk(), SystemTime::now())?;
        }
        Ok(())
    }

    /// Looks for files that are lost or damaged, starts a scrub when due, and deletes unused segments.
    fn inspect(&self, copying: &mut Copying) -> Result<()> {
        if copying.inspected_at.is_some_and(|at| at.elapsed() < limits::MIRROR_INSPECTION_INTERVAL) {
            return Ok(());
        }
        copying.inspected_at = Some(Instant::now());
        let Ok(volume) = self.volume() else { return Ok(()) };
        let (store, names) = (volume.store(), self.disk(copying)?.names().unwrap_or_default());
        let names = foldhash::HashSet::from_iter(names.iter().map(String::as_str));
        if !INDEX_FILES.iter().chain(&VOLUME_FILES).all(|file| names.contains(file)) {
            tracing::error!(mirror = %self.name, "a mirror has lost some of its files, and is opened again");
            self.close_volume(copying);
            return Ok(());
        }
        let (Ok((_, usage)), Some(has)) = (compactor::usage(store), self.point()) else {
            copying.needs_refill = true;
            return Ok(());
        };
        let lacks_data = usage.keys().any(|segment| !names.contains(&*segment_file(*segment)));
        // The primary may have the same damage, which filling cannot repair, so refills are spaced out.
        let is_damaged = copying.refilled_at.is_none_or(|at| at.elapsed() > limits::REPAIR_PERIOD)
            && (store.file().pages().has_lost() || volume.maintenance().damage().has_unrepaired());
        if (lacks_data || is_damaged) && !std::mem::replace(&mut copying.needs_refill, true) {
            tracing::error!(mirror = %self.name, "a mirror is damaged, and is filled again");
        }
        let segments = &store.log.segments;
        let is_unused = |it: &SegmentId| *it < Address(has.log).segment() && !usage.contains_key(it);
        segments.list().into_iter().filter(is_unused).try_for_each(|segment| segments.remove(segment))?;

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

/// Stores blocks before records, so that no record ever names a block that is not stable.
fn apply(store: &Store, source: &Source, has: Point) -> Result<()> {
    let (mut changes, mut found, mut extents) = (Changes::default(), Extents::default(), Vec::new());
    let mut allowance = Allowance::default();
    for change in source.changes() {
        let change = change?;
        allowance.take_record(store.log.segments.disk(), &change)?;
        extents.extend(found.add(&change)?);
        let (key, value) = copy::checked(change)?;
        changes.insert(key, value);
    }
    extents.extend(found.finish());
    let (extent_writer, new) =
        (ExtentWriter::new(&store.log.segments, store.log.salt()), extents.into_iter());
    let new = new.filter(|extent| !predates(extent.address, has)).map(Ok);
    let mut allowance = Allowance::default();
    source.fetch(new, |extent, bytes| {
        allowance.take(store.log.segments.disk(), extent)?;
        extent_writer.put(extent, &bytes, true)
    })?;
    extent_writer.sync()?;
    if source.info.point == has { Ok(()) } else { following::absorb(store, changes, source.info.point) }
}
