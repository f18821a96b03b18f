//! The volume server. Its modules are layers, listed here from the bottom up, and each calls only
//! those before it.

mod limits;
mod waiting;

pub mod disk;

mod format;

mod index;
mod log;

mod store;

mod content;

mod objects;

mod directories;
mod posix;
mod seals;

mod grants;
mod locks;
mod opens;
mod receipts;

mod cleaner;
mod lapses;

mod reclaim;

mod agent;

mod background;
mod volume;

pub use limits::Tuning;
pub use volume::Volume;
