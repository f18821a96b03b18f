//! Bytes that survive: the disk trait, the format, the log, the index, and transactions over both.
//!
//! This crate is a part of helixfs and has no stable interface of its own.

pub mod disk;
mod engine;
#[cfg(feature = "testing")]
pub mod forgery;
pub mod format;
pub mod index;
pub mod limits;
pub mod log;
pub mod space;
mod waiting;
mod workers;

pub use engine::*;
pub use index::{Index, Until};
pub use limits::Tuning;
pub use waiting::{may_block, off_thread};
pub use workers::{Started, Wakeup};
