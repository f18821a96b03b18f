//! Bytes that survive: the disk trait, the format, the log, the index, and transactions over both.
//!
//! This crate is a part of helixfs and has no stable interface of its own.

mod clock;
pub mod disk;
mod engine;
#[cfg(feature = "testing")]
pub mod forgery;
pub mod format;
pub mod index;
pub mod limits;
pub mod log;
#[cfg(feature = "testing")]
pub mod simulation;
pub mod space;
mod waiting;
mod workers;

pub use clock::Moment;
pub use engine::*;
pub use index::{Index, Until};
pub use limits::Tuning;
pub use waiting::{block_on, may_block, off_thread};
pub use workers::{Started, Wakeup};
