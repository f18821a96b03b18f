//! The steps of a check of a volume that is open.

use std::collections::BTreeSet;

use helixfs_store::format::pages::PAGE;
use helixfs_store::format::{INDEX_FILES, MARK_FILE, SegmentId, VOLUME_FILES};
use helixfs_store::index::{Pages, Records};
use helixfs_store::salvage::Losses;
use helixfs_store::{Index, Store};
use helixfs_wire::{CheckStage, Error, Finding, Location, Result};

use super::progress::Progress;
use super::records::{self, LossPolicy};
use super::repair::RepairTarget;
use super::scrub::{self, BadBlocks};
use crate::access::secrets;
use crate::maintenance::archive::Tier;
use crate::maintenance::damage_list::DamageList;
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
pub fn scrub_index(
    pages: &Pages,
    data_bytes: u64,
    progress: &Progress<'_>,
    repair: impl FnOnce(&BTreeSet<u64>) -> Result<u64>,
) -> Result<Option<Finding>> {
    progress.expect(data_bytes.saturating_add(2 * PAGE as u64 * pages.count()?));
    let repaired = repair(&scrub::doubtful_pages(pages, &|bytes| progress.pace(bytes))?)?;
    Ok((repaired > 0).then(|| restored(format!("{repaired} of the index's pages"))))
}

pub fn used_bytes(records: &Records) -> u64 {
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
    progress.enter(CheckStage::Blocks);
    tier.scrub(store, |bytes| progress.pace(bytes))?;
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
                healing.into_findings(progress.options.accepts_loss).map(|found| healed.extend(found))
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
