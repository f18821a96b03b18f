//! Finds what is wrong with a volume's records, by putting a private image of them right.
//!
//! A check throws the image away, and a repair commits it. So a repair does just what a check has found, and
//! leaves a sound volume as it is. Nothing here trusts a record to exist because another refers to it.

mod balance;
mod content;
mod counters;
mod counts;
mod draft;
mod examined;
mod grants;
mod heights;
mod loops;
mod lost_found;
mod names;
mod objects;
mod past;
mod queries;
mod rebuild;
mod suspects;
mod transactions;
mod trees;
mod usage_records;

use draft::Draft;
pub use draft::LossPolicy;
pub use examined::Examined;
use helixfs_store::index::Records;
use helixfs_store::salvage::Losses;
use helixfs_wire::{Error, Result};

use crate::access::seals::Sealer;

/// One pass mends, the next brings the counts in line with that, and the last finds nothing.
const PASSES: usize = 12;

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
            return Ok(draft.finish(original));
        }
    }
    Err(Error::Damaged("its records cannot be brought to agree".into()))
}
