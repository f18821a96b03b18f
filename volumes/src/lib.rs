//! The volume server. Its modules are layers, listed here from the bottom up, and each calls only
//! those before it.

mod limits;
mod waiting;

pub mod disk;

mod format;

mod index;
mod log;

mod store;

#[cfg(feature = "forgery")]
pub mod forgery;
mod notes;
mod secrets;
mod station;

mod content;
mod feeds;
mod forks;
mod snapshots;
mod tallies;

mod objects;

mod directories;
mod lineage;
mod posix;
mod seals;
mod sites;
mod xattrs;

mod begun;
mod bundles;
mod doubts;
mod edits;
mod grants;
mod locks;
mod receipts;
mod unfinished;
mod uses;

mod audit;
mod grace;
mod instances;
mod opens;
mod quotas;
mod tenants;
mod views;

mod ailments;
mod healing;

mod followers;
mod unrecorded;

mod cleaner;
mod lapses;
mod logger;
mod pruning;
mod removal;
mod rewind;

mod check;
mod checks;
mod reclaim;
mod tier;

mod mending;

mod checking;

mod agent;

pub mod copy;

mod background;
mod volume;

mod mirror;

mod host;

pub use checks::Checks;
pub use healing::Spare;
pub use host::{Archived, Condition, Figures, Host, Mirrored, Vitals};
pub use limits::Tuning;
pub use mirror::{Arbiter, Surroundings};
pub use tier::Archive;
pub use volume::Volume;
