//! Finds what is wrong with a volume's records, by correcting a private image of them.
//!
//! A check throws the image away, and a repair commits it, so a repair does just what a check reports. A request that
//! meets a damaged record runs the same code. All records are examined even then, because a lost page holds its
//! neighbours' records too, and counts elsewhere depend on them. Nothing here trusts a record to exist because another
//! refers to it.

mod balance;
mod content;
mod counters;
mod counts;
mod draft;
mod grants;
mod loops;
mod lost_found;
mod names;
mod objects;
mod past;
mod queries;
mod rebuild;
mod transactions;
mod trees;
mod usage_records;

pub use draft::LossPolicy;
use draft::{Draft, Note};
use helixfs_store::Index;
use helixfs_store::format::{Timeline, Tree};
use helixfs_store::index::Records;
use helixfs_store::salvage::Losses;
use helixfs_wire::{Error, Finding, Result};

use crate::access::Sealer;

/// One pass repairs, the next brings the counts in line with that, and the last finds nothing.
const PASSES: usize = 12;

pub struct Examined {
    /// Its overlay holds the repair.
    pub image: Records,
    original: Records,
    timeline: Timeline,
    notes: Vec<Note>,
}

impl Examined {
    pub fn is_sound(&self) -> bool {
        self.notes.is_empty()
    }

    /// The findings, with their paths as they are after the repair if `is_repaired`, and as they are now otherwise.
    pub fn findings(&self, is_repaired: bool) -> Vec<Finding> {
        let records = if is_repaired { &self.image } else { &self.original };
        let index = Index::with_timeline(records, self.timeline, Tree::Live);
        let findings = self.notes.iter().map(|(subject, problem, remedy)| Finding {
            location: subject.as_ref().map(|subject| subject.locate(&index)).unwrap_or_default(),
            problem: problem.clone(),
            remedy: remedy.clone().filter(|_| is_repaired),
        });
        findings.collect()
    }
}

/// `may_continue` is called often, and an error from it stops the work.
pub fn examine(
    image: Records,
    losses: &Losses,
    sealer: &Sealer,
    policy: LossPolicy<'_>,
    may_continue: &dyn Fn() -> Result<()>,
) -> Result<Examined> {
    let original = image.image(None);
    let mut draft = Draft::new(image, losses, policy, may_continue);
    counters::restore(&mut draft)?;
    trees::hide_what_shows_through(&mut draft)?;
    content::examine_heights(&mut draft)?;
    for _ in 0..PASSES {
        transactions::pair_up(&mut draft)?;
        past::examine(&mut draft)?;
        grants::examine(&mut draft, sealer)?;
        counts::examine(&mut draft)?;
        content::examine(&mut draft)?;
        trees::examine(&mut draft)?;
        loops::examine(&mut draft)?;
        transactions::fit_prepare_records(&mut draft)?;
        if !draft.end_pass() {
            let (timeline, (image, notes)) = (draft.timeline, draft.finish());
            return Ok(Examined { image, original, timeline, notes });
        }
    }
    Err(Error::Damaged(
        "the volume's records cannot be made consistent; restore a backup, or promote a mirror".into(),
    ))
}
