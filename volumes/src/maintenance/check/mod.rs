//! Checks and repairs: the scrub of blocks and index pages, and the examination of the records.

pub mod closed;
mod progress;
mod records;
mod repair;
mod scrub;
pub mod steps;

pub use progress::{Checks, Progress, last_scheduled_check, note_scheduled_check};
pub use repair::{RepairTarget, Repairer};
