//! The steps of a check, of a volume that is open and of one that is not.

use std::collections::BTreeSet;
use std::sync::Arc;

use helixfs_store as store;
use helixfs_store::disk::Disk;
use helixfs_store::format::pages::PAGE;
use helixfs_store::format::{INDEX_FILES, MARK_FILE, Secrets, SegmentId, VOLUME_FILES};
use helixfs_store::index::{Pages, Records};
use helixfs_store::log::{Mark, Segments};
use helixfs_store::salvage::{Losses, SalvagedStore};
use helixfs_store::{Index, Store};
use helixfs_wire::{CheckStage, Error, Finding, Location, Result};

use super::progress::Progress;
use super::records::{self, Examined, LossPolicy};
use super::repair::RepairTarget;
use super::scrub::{self, BadBlocks};
use crate::access::{Sealer, secrets};
use crate::maintenance::archive::Tier;
use crate::maintenance::damage_list::{self, DamageList};
use crate::maintenance::healer::Healer;

/// The finding for something restored from its second copy, which happens even without `--repair`.
fn restored(what: String) -> Finding {
    let problem = format!("one copy of {what} is damaged");
    Finding { location: Location::default(), problem, remedy: Some("restored it".into()) }
}

pub fn restored_file(name: &str) -> Finding {
    restored(format!("what the file `{name}` holds"))
}

/// `repair` gets the pages that look bad.
fn scrub_index(
    pages: &Pages,
    data_bytes: u64,
    progress: &Progress<'_>,
    repair: impl FnOnce(&BTreeSet<u64>) -> Result<u64>,
) -> Result<Option<Finding>> {
    progress.expect(data_bytes.saturating_add(2 * PAGE as u64 * pages.count()?));
    let repaired = repair(&scrub::doubtful_pages(pages, &|bytes| progress.pace(bytes))?)?;
    Ok((repaired > 0).then(|| restored(format!("{repaired} of the index's pages"))))
}

fn used_bytes(records: &Records) -> u64 {
    Index::shared(records).and_then(|index| index.totals()).map_or(0, |totals| totals.used_bytes)
}

pub fn check_open(
    target: RepairTarget<'_>,
    damage: &DamageList,
    (healer, tier): (&Healer, &Tier),
    progress: &Progress<'_>,
) -> Result<Vec<Finding>> {
    let (store, disk) = (target.store, target.store.log.segments.disk());
    let mut findings = Vec::from_iter(
        secrets::repair(disk, VOLUME_FILES, target.authority.secrets())?.into_iter().map(restored_file),
    );
    findings.extend(store.log.repair_mark()?.then(|| restored_file(MARK_FILE)));
    findings.extend(checkpoint_past_damaged_log(store)?);
    let (names, file) = (disk.names()?, store.file());
    if !INDEX_FILES.iter().all(|file| names.iter().any(|name| name == file)) {
        file.pages().note_loss();
    }
    findings.extend(scrub_index(file.pages(), store.read_records(used_bytes), progress, |doubtful| {
        store.with_frozen_pages(|pages| {
            scrub::repair_pages(pages, doubtful).map_err(|error| store.log.fail(error))
        })
    })?);
    drop(file);
    damage.add(&findings);

    let (mut healed, mut unasked) = (Vec::new(), None);
    let lost = tier.find_lost(store).unwrap_or_else(|error| {
        unasked = Some(Finding { location: Location::default(), problem: error.to_string(), remedy: None });
        BTreeSet::new()
    });
    let mut attempt = || {
        if store.file().pages().has_lost() {
            Err(Error::Inconsistent("the index has lost a page".into()))
        } else {
            examine_open(target, progress, &lost, |families| {
                lost.iter().for_each(|segment| store.log.segments.note_lost(*segment));
                let healing = healer.heal(store, families, &Location::default());
                healed.extend(healing.findings);
                healing.obstacle.filter(|_| progress.options.accepts_loss).map_or(Ok(()), |error| {
                    Err(Error::Invalid(format!(
                        "a repair would give up blocks that may be kept elsewhere, and {error}; try again once that is in reach"
                    )))
                })
            })
        }
    };
    let rest = match attempt() {
        Err(Error::Inconsistent(_)) => {
            // The server would make the same repair at the next request that met the damage.
            let repaired = target
                .repair(LossPolicy::Contain, progress.options.accepts_loss, &|| progress.may_continue());
            let repaired =
                repaired.map(|all| Vec::from_iter(all.into_iter().filter(|it| it.remedy.is_some())));
            match repaired {
                Err(Error::Damaged(problem)) if !progress.options.accepts_loss => {
                    vec![Finding { location: Location::default(), problem, remedy: None }]
                }
                repaired => {
                    let repaired = repaired?;
                    damage.add(&repaired);
                    findings.extend(repaired);
                    attempt()?
                }
            }
        }
        rest => rest?,
    };
    findings.extend(healed);
    let logged = findings.len();
    findings.extend(rest.into_iter().chain(unasked));
    if !lost.is_empty() {
        // Healing or a repair may have done away with the need for them.
        let _ = tier.find_lost(store);
    }
    damage.replace(&findings, logged);
    if progress.options.repair {
        damage.set_alarm(None);
    }
    Ok(findings)
}

/// The changes in a damaged log are still in memory, and after a checkpoint no start reads that log.
fn checkpoint_past_damaged_log(store: &Store) -> Result<Option<Finding>> {
    // A volume that takes no changes can still be looked at.
    let _ = store.log.sync();
    let problem = match store.verify_log() {
        Err(Error::Damaged(problem)) => problem,
        outcome => return outcome.map(|()| None),
    };
    let remedy =
        store.checkpoint().ok().map(|()| "put the changes since the last checkpoint into the index".into());
    Ok(Some(Finding { location: Location::default(), problem, remedy }))
}

fn examine_open(
    target: RepairTarget<'_>,
    progress: &Progress<'_>,
    lost: &BTreeSet<SegmentId>,
    heal: impl FnOnce(BTreeSet<u64>) -> Result<()>,
) -> Result<Vec<Finding>> {
    let (store, sealer, may_continue) = (target.store, target.authority.sealer(), || progress.may_continue());
    progress.enter(CheckStage::Blocks);
    let mut bad = BadBlocks::new(&store.log.segments, Some(&store.log), lost.clone());
    progress.expect(store.read_records(used_bytes));
    bad.search(&|look| store.read_records(look), &|bytes| progress.pace(bytes))?;
    heal(bad.families())?;

    progress.enter(CheckStage::Records);
    let policy = LossPolicy::Remove(&bad);
    let examined = records::examine(store.image(), &Losses::default(), sealer, policy, &may_continue)?;
    if examined.is_sound() || !progress.options.repair {
        return Ok(examined.findings(false));
    }
    drop(examined);
    progress.enter(CheckStage::Repair);
    if progress.options.accepts_loss {
        return target.repair(policy, true, &may_continue);
    }
    if bad.families().is_empty() {
        return target.repair(policy, false, &may_continue);
    }
    let repaired = target.repair(LossPolicy::Contain, false, &may_continue)?.into_iter();
    let left = records::examine(store.image(), &Losses::default(), sealer, policy, &may_continue)?;
    Ok(repaired.filter(|finding| finding.remedy.is_some()).chain(left.findings(false)).collect())
}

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
pub fn repair_closed(disk: &Arc<dyn Disk>) -> Result<Vec<Finding>> {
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

pub fn check_closed(disk: &Arc<dyn Disk>, progress: &Progress<'_>) -> Result<Vec<Finding>> {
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
    let is_whole = progress.options.repair && closed.is_whole();
    let salvaged = closed.salvage(true)?;
    closed.segments.set_archived(store::archived(&salvaged.records)?);

    progress.enter(CheckStage::Blocks);
    progress.expect(used_bytes(&salvaged.records));
    let mut bad = BadBlocks::new(&closed.segments, None, BTreeSet::new());
    bad.search(&|look| look(&salvaged.records), &|bytes| progress.pace(bytes))?;
    progress.enter(CheckStage::Records);
    let (image, policy) = (salvaged.records.image(None), LossPolicy::Remove(&bad));
    let examined =
        records::examine(image, &salvaged.losses, &closed.sealer, policy, &|| progress.may_continue())?;
    // Only a server can reach the volume's copies, and it repairs by itself what needs no loss.
    let may_repair = progress.options.accepts_loss || (bad.families().is_empty() && is_whole);
    if examined.is_sound() || !progress.options.repair || !may_repair {
        findings.extend(examined.findings(false));
    } else {
        progress.enter(CheckStage::Repair);
        findings.extend(closed.install(salvaged, examined)?);
    }
    findings.iter().for_each(|finding| damage_list::log(&disk.label(), finding));
    Ok(findings)
}
