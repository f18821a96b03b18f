//! Brings a mirror's folder up to date, and sees that it stays whole. All of it blocks.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use helixfs_net::Binding;
use helixfs_store::disk::{self, Disk};
use helixfs_store::format::{Address, INDEX_FILES, MirrorStage, VOLUME_FILES, segment_file};
use helixfs_store::index::Changes;
use helixfs_store::log::Placer;
use helixfs_store::{Store, following};
use helixfs_wire::{CheckOptions, Error, FeedKind, Point, Result};
use tokio::runtime::Handle;

use super::Mirror;
use crate::copy::{self, Extents, Replica, Source, predates};
use crate::reclaim::cleaner;
use crate::{Volume, limits, volume};

/// An audit leaves the disk to the mounts.
const AUDIT_RATE: u64 = 64 << 20;
/// A copy whose blocks were read longer ago than this reads them again before it takes the volume over.
const VERIFICATION_LIFETIME: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Copying {
    disk: Option<Arc<dyn Disk>>,
    /// The primary no longer has some blocks that its log names.
    needs_whole: bool,
    /// Every block is read, and fetched again if it is wrong.
    needs_refill: bool,
    glanced_at: Option<Instant>,
    refilled_at: Option<Instant>,
    /// When every block was last known to be right.
    verified_at: Option<Instant>,
}

impl Mirror {
    fn disk(&self, copying: &mut Copying) -> Result<Arc<dyn Disk>> {
        let disk = copying.disk.take().map_or_else(|| volume::lock_folder(&self.folder), Ok)?;
        Ok(Arc::clone(copying.disk.insert(disk)))
    }

    pub(super) fn open_volume(&self) -> Result<()> {
        self.reopen(&mut self.copying.lock())
    }

    fn reopen(&self, copying: &mut Copying) -> Result<()> {
        self.close_volume(copying);
        let volume = Volume::open_copy(self.disk(copying)?, Arc::clone(&self.checks))?;
        volume.add_spare(self.primary.clone());
        *self.volume.write() = Some(Arc::new(volume));
        Ok(())
    }

    pub(super) fn close_volume(&self, copying: &mut Copying) {
        let volume = self.volume.write().take();
        volume.inspect(|volume| volume.leave());
        copying.disk.take().inspect(|disk| disk.release());
    }

    fn may_go_on(&self) -> Result<()> {
        let is_following = self.is_copy() && !self.is_dismissed() && self.primary.is_connected();
        if is_following { Ok(()) } else { Err(Error::Unreachable("the mirror has lost its primary".into())) }
    }

    /// Returns once it has got as far as `aim`. It says whether it can take the volume over now, which it cannot after
    /// reading all of its blocks, as that leaves it far behind.
    pub(super) fn catch_up(&self, owner: &Binding, runtime: &Handle, aim: Point) -> Result<bool> {
        let (copying, is_receiving) = (&mut *self.copying.lock(), self.stage() == MirrorStage::Receiving);
        self.may_go_on()?;
        self.glance(copying)?;
        self.recover(copying)?;
        // The old primary's folder is about to be deleted.
        copying.verified_at.take_if(|at| !is_receiving && at.elapsed() > VERIFICATION_LIFETIME);
        copying.needs_refill |= is_receiving && copying.verified_at.is_none();
        let is_ready = is_receiving && !copying.needs_refill;
        let mut is_behind = copying.needs_refill || self.point() != Some(aim);
        while is_behind {
            self.advance(copying, owner, runtime)?;
            self.may_go_on()?;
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
        match disk::has_any(&*self.disk(copying)?, &INDEX_FILES)?.then(|| self.reopen(copying)) {
            None | Some(Err(Error::Damaged(_) | Error::Inconsistent(_))) => Ok(()),
            Some(opened) => opened,
        }
    }

    fn advance(&self, copying: &mut Copying, owner: &Binding, runtime: &Handle) -> Result<()> {
        let has = self.point();
        let kind =
            if copying.needs_whole || copying.needs_refill { FeedKind::Whole } else { FeedKind::Changes };
        let source = Source::open(owner.clone(), runtime.clone(), has, kind)?;
        match has {
            // It may be the only copy of what the primary has lost.
            Some(_) if !source.info.continues => Err(Error::invalid(
                "its copy is not of the primary's history, as after a restore; promote it, or add it again with --refill",
            )),
            Some(has) if !source.info.is_whole => {
                let volume = self.volume()?;
                let applied = apply(&volume.core.store, &source, has);
                copying.needs_whole = matches!(applied, Err(Error::Stale));
                volume.core.unrecorded.advanced.notify_waiters();
                if copying.needs_whole { Ok(()) } else { applied }
            }
            _ => self.fill(copying, &source, has),
        }
    }

    /// An earlier copy serves on until this is whole. What an earlier attempt has fetched is used.
    fn fill(&self, copying: &mut Copying, source: &Source, has: Option<Point>) -> Result<()> {
        let replica = Replica::open(self.disk(copying)?, &source.info.keys)?;
        let filling = replica.fill(source.changes().map(|change| self.may_go_on().and(change)))?;
        let is_new = |address| !has.is_some_and(|has| predates(address, has));
        let lacking = filling.extents()?.map(|extent| {
            let extent = self.may_go_on().and(extent)?;
            let is_doubtful = is_new(extent.address) || copying.needs_refill;
            Ok((is_doubtful && !filling.placer.holds(extent, is_new(extent.address))?).then_some(extent))
        });
        source.fetch(lacking.filter_map(Result::transpose), |extent, bytes| {
            filling.placer.put(extent, &bytes, is_new(extent.address))
        })?;
        filling.finish(source.info.point)?;
        tracing::info!(mirror = %self.name, "filled a mirror");
        self.reopen(copying)?;
        copying.needs_whole = false;
        copying.verified_at =
            (has.is_none() || copying.needs_refill).then(Instant::now).or(copying.verified_at);
        if std::mem::take(&mut copying.needs_refill) && self.stage() == MirrorStage::Following {
            copying.refilled_at = Some(Instant::now());
        }
        has.map_or_else(|| self.volume()?.note_scheduled_check(SystemTime::now()), |_| Ok(()))
    }

    /// The auditor. It looks for what is lost or damaged, and deletes the segments that are no longer used.
    fn glance(&self, copying: &mut Copying) -> Result<()> {
        if copying.glanced_at.is_some_and(|at| at.elapsed() < limits::GLANCE_INTERVAL) {
            return Ok(());
        }
        copying.glanced_at = Some(Instant::now());
        let Ok(volume) = self.volume() else { return Ok(()) };
        let (store, names) = (&volume.core.store, self.disk(copying)?.names().unwrap_or_default());
        let names = foldhash::HashSet::from_iter(names.iter().map(String::as_str));
        if !INDEX_FILES.iter().chain(&VOLUME_FILES).all(|file| names.contains(file)) {
            tracing::error!(mirror = %self.name, "a mirror has lost some of its files, and is opened again");
            self.close_volume(copying);
            return Ok(());
        }
        let (Ok((_, usage)), Some(has)) = (cleaner::usage(store), self.point()) else {
            copying.needs_refill = true;
            return Ok(());
        };
        let lacks_data = usage.keys().any(|segment| !names.contains(&*segment_file(*segment)));
        // The primary may have the same damage, which no filling mends.
        let is_damaged = copying.refilled_at.is_none_or(|at| at.elapsed() > limits::MENDING_PERIOD)
            && (store.file().pages().has_lost() || volume.core.ailments.has_standing());
        if (lacks_data || is_damaged) && !std::mem::replace(&mut copying.needs_refill, true) {
            tracing::error!(mirror = %self.name, "a mirror is damaged, and is filled again");
        }
        let segments = &store.log.segments;
        let unused = segments
            .list()
            .into_iter()
            .filter(|it| *it < Address(has.log).segment() && !usage.contains_key(it));
        unused.into_iter().try_for_each(|segment| segments.remove(segment))?;

        let is_recent = |last: SystemTime| last.elapsed().is_ok_and(|age| age < limits::AUDIT_INTERVAL);
        if !volume.last_scheduled_check().is_some_and(is_recent) && !self.checks.is_running() {
            volume.note_scheduled_check(SystemTime::now())?;
            volume.start_check(CheckOptions { repair: false, rate: Some(AUDIT_RATE) })?;
        }
        Ok(())
    }
}

/// Blocks first, so that no record ever names one that is not stable.
fn apply(store: &Store, source: &Source, has: Point) -> Result<()> {
    let (mut changes, mut found, mut extents) = (Changes::default(), Extents::default(), Vec::new());
    for change in source.changes() {
        let change = change?;
        extents.extend(found.add(&change)?);
        let (key, value) = copy::checked(change)?;
        changes.insert(key, value);
    }
    extents.extend(found.finish());
    let (placer, new) = (Placer::new(&store.log.segments, store.log.salt()), extents.into_iter());
    let new = new.filter(|extent| !predates(extent.address, has)).map(Ok);
    source.fetch(new, |extent, bytes| placer.put(extent, &bytes, true))?;
    placer.sync()?;
    if source.info.point == has { Ok(()) } else { following::absorb(store, changes, source.info.point) }
}
