//! Finds what is wrong with a volume's records, by putting a private image of them right.
//!
//! A check throws the image away, and a repair commits it. So a repair does just what a check has found, and
//! leaves a sound volume as it is. Nothing here trusts a record to exist because another refers to it.

mod balance;
mod content;
mod counters;
mod counts;
mod draft;
mod grants;
mod heights;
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
use helixfs_store::format::{Timeline, Tree};
use helixfs_store::index::{Index, Records};
use helixfs_store::salvage::Losses;
use helixfs_wire::{Error, Finding, Result};

use crate::access::Sealer;

/// One pass mends, the next brings the counts in line with that, and the last finds nothing.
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

    /// As things are once the repair has been made, or else as they are now.
    pub fn findings(&self, is_repaired: bool) -> Vec<Finding> {
        let records = if is_repaired { &self.image } else { &self.original };
        let index = Index::with_timeline(records, self.timeline, Tree::Live);
        let findings = self.notes.iter().map(|(subject, problem, remedy)| Finding {
            site: subject.as_ref().map(|subject| subject.locate(&index)).unwrap_or_default(),
            problem: problem.clone(),
            remedy: remedy.clone().filter(|_| is_repaired),
        });
        findings.collect()
    }
}

/// `may_continue` is asked often, and fails to call the work off.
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
    heights::examine(&mut draft)?;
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
    Err(Error::Damaged("its records cannot be brought to agree".into()))
}
