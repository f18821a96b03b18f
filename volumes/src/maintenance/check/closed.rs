//! Checks and repairs a volume that is not open.

use std::collections::BTreeSet;
use std::sync::Arc;

use helixfs_store as store;
use helixfs_store::disk::Disk;
use helixfs_store::format::tables::MIRRORS;
use helixfs_store::format::{INDEX_FILES, MARK_FILE, RawKey, Secrets, VOLUME_FILES};
use helixfs_store::index::{Pages, Records};
use helixfs_store::log::{ExtentWriter, Mark, Segments};
use helixfs_store::salvage::{self, Losses, SalvagedStore};
use helixfs_wire::{CheckOptions, CheckStage, Finding, Location, Result};

use super::progress::Progress;
use super::records::{self, Examined, LossPolicy};
use super::scrub::{self, BadBlocks};
use super::steps::{restored_file, scrub_index, used_bytes};
use crate::access::{Sealer, secrets};
use crate::maintenance::damage_list;
use crate::maintenance::healer::{self, Spares};

/// The files of a volume that is not open.
struct Closed {
    secrets: Secrets,
    sealer: Sealer,
    segments: Segments,
    pages: Pages,
}

impl Closed {
    fn open(disk: &Arc<dyn Disk>) -> Result<Self> {
        let secrets = secrets::read(&**disk, VOLUME_FILES)?;
        let (sealer, segments) = (Sealer::of(&secrets)?, Segments::find(Arc::clone(disk))?);
        Ok(Self { secrets, sealer, segments, pages: Pages::open(&**disk, INDEX_FILES)? })
    }

    fn salvage(&self, may_guess: bool) -> Result<SalvagedStore<'_>> {
        SalvagedStore::read(&self.pages, &self.segments, self.secrets.salt(), may_guess)
    }

    /// Whether it has all of its log, and enough of its index to need no guess.
    fn is_whole(&self) -> bool {
        self.salvage(false).is_ok_and(|salvaged| salvaged.losses.log_fault.is_none())
    }

    /// For a disk that has no room for a second index. It fails if the index is damaged.
    fn examine_in_place(&self, progress: &Progress<'_>) -> Result<Vec<Finding>> {
        let (records, _file) = salvage::read_in_place(&self.segments, self.secrets.salt())?;
        let bad = self.scrub(&records, progress)?;
        progress.enter(CheckStage::Records);
        let (policy, may_continue) = (LossPolicy::Remove(&bad), || progress.may_continue());
        Ok(records::examine(records.image(None), &Losses::default(), &self.sealer, policy, &may_continue)?
            .findings(false))
    }

    fn scrub(&self, records: &Records, progress: &Progress<'_>) -> Result<BadBlocks<'_>> {
        self.segments.set_archived(store::archived(records)?);
        // A damaged record of usage is reported with the other records.
        progress.note_unread(store::archived_bytes(records).unwrap_or(0));
        progress.enter(CheckStage::Blocks);
        progress.expect(used_bytes(records));
        let mut bad = BadBlocks::new(&self.segments, None, BTreeSet::new());
        bad.search(&|look| look(records), &|bytes| progress.pace(bytes)).map(|()| bad)
    }

    /// The log goes on in a new segment, so that no start has to read what is damaged.
    fn install(
        &self,
        SalvagedStore { index, losses, fresh, .. }: SalvagedStore<'_>,
        examined: Examined,
    ) -> Result<Vec<Finding>> {
        let findings = examined.findings(true);
        index.write_repaired(examined.image, fresh.start())?;
        index.install(0)?;
        if losses.lacks_mark {
            Mark::create(self.segments.disk(), fresh.start())?;
        }
        Ok(findings)
    }
}

/// Repairs a volume whose damaged records keep it from opening, as an open volume would repair itself.
pub fn repair(disk: &Arc<dyn Disk>) -> Result<Vec<Finding>> {
    let closed = Closed::open(disk)?;
    closed.pages.note_loss();
    let salvaged = closed.salvage(false)?;
    if let Some(fault) = &salvaged.losses.log_fault {
        return Err(fault.clone());
    }
    Mark::open(&**disk)?;
    let image = salvaged.records.image(None);
    let examined =
        records::examine(image, &salvaged.losses, &closed.sealer, LossPolicy::Contain, &|| Ok(()))?;
    closed.install(salvaged, examined)
}

pub fn check(disk: &Arc<dyn Disk>, spares: Spares, progress: &Progress<'_>) -> Result<Vec<Finding>> {
    let closed = Closed::open(disk)?;
    let mut findings = Vec::from_iter(
        secrets::repair(&**disk, VOLUME_FILES, &closed.secrets)?.into_iter().map(restored_file),
    );
    findings.extend(closed.pages.restored_file().map(restored_file));
    if let Some(mark) = Mark::open(&**disk).ok().filter(|_| !Mark::is_whole(&**disk)) {
        Mark::create(&**disk, mark.address())?;
        findings.push(restored_file(MARK_FILE));
    }
    findings.extend(scrub_index(&closed.pages, 0, progress, |doubtful| {
        scrub::repair_pages(&closed.pages, doubtful)
    })?);
    if disk.free_bytes()? < 2 * closed.pages.stored_bytes()? + store::limits::RESERVE_BYTES
        && let Ok(found) = closed.examine_in_place(progress)
        && (found.is_empty() || !progress.options.repair)
    {
        return Ok(findings.into_iter().chain(found).collect());
    }
    let CheckOptions { repair, accepts_loss, .. } = progress.options;
    let read = || {
        let may_repair = repair && (accepts_loss || closed.is_whole());
        closed.salvage(true).map(|salvaged| (salvaged, may_repair))
    };
    let (mut salvaged, mut may_repair) = read()?;
    let bad = closed.scrub(&salvaged.records, progress)?;
    let writer = ExtentWriter::new(&closed.segments, closed.secrets.salt());
    let healed = healer::heal_closed(spares, &writer, &salvaged.records, bad.families())?
        .into_findings(accepts_loss)?;
    // The blocks may have been what kept the log from being replayed.
    if healed.iter().any(|finding| finding.remedy.is_some()) && salvaged.losses.log_fault.is_some() {
        drop(salvaged);
        (salvaged, may_repair) = read()?;
    }
    findings.extend(healed);

    progress.enter(CheckStage::Records);
    let examine = |policy| {
        records::examine(salvaged.records.image(None), &salvaged.losses, &closed.sealer, policy, &|| {
            progress.may_continue()
        })
    };
    let examined = examine(LossPolicy::Remove(&bad))?;
    // Mirrors call their primary, so they can be asked only once it is served.
    let has_mirrors =
        salvaged.records.scan_while(RawKey::first_of(MIRRORS), |key| key.table == MIRRORS)?.next().is_some();
    if examined.is_sound() || !may_repair {
        findings.extend(examined.findings(false));
    } else if bad.has_included() && (has_mirrors || !accepts_loss) {
        let (left, contained) = (examined.findings(false), examine(LossPolicy::Contain)?);
        progress.enter(CheckStage::Repair);
        let repaired = if contained.is_sound() { Vec::new() } else { closed.install(salvaged, contained)? };
        let is_left = |it: &Finding| {
            !repaired.iter().any(|done| (&done.location, &done.problem) == (&it.location, &it.problem))
        };
        findings.extend(left.into_iter().filter(is_left).chain(has_mirrors.then(unasked_mirrors)));
        findings.extend(repaired);
    } else {
        progress.enter(CheckStage::Repair);
        findings.extend(closed.install(salvaged, examined)?);
    }
    findings.iter().for_each(|finding| damage_list::log(&disk.label(), finding));
    Ok(findings)
}

fn unasked_mirrors() -> Finding {
    let problem =
        "a mirror may have the lost blocks; serve the volume and check it again, so that it can ask".into();
    Finding { location: Location::default(), problem, remedy: None }
}
