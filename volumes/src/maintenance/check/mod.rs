//! Checks and repairs: the scrub of blocks and index pages, and the examination of the records.

mod progress;
mod records;
mod repair;
pub mod schedule;
mod scrub;
pub mod steps;

pub use progress::{Checks, Progress};
pub use repair::{RepairTarget, Repairer};
