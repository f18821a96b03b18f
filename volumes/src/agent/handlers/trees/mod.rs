//! Requests about whole trees. Each works in slices, and others get the store's lock between those.

pub mod batches;
pub mod changes;
pub mod drafts;
pub mod editor;
mod ensure;
pub mod pieces;
mod reader;
pub mod removal;
pub mod walks;
pub mod watches;

use std::time::Instant;

use crate::limits;

/// The work that is left for one hold of the lock.
struct Slice {
    steps: usize,
    started: Instant,
}

impl Slice {
    fn of(steps: usize) -> Self {
        Self { steps, started: Instant::now() }
    }

    /// Counts a step, and says whether there is room for another.
    fn goes_on(&mut self) -> bool {
        self.steps = self.steps.saturating_sub(1);
        self.steps > 0 && self.started.elapsed() < limits::SLICE_TIME
    }
}
