//! The commands that act on files and folders.

pub mod attributes;
pub mod cat;
pub mod changes;
pub mod cp;
pub mod diff;
pub mod du;
pub mod get;
pub mod listing;
pub mod names;
pub mod open;
pub mod put;
mod signals;
pub mod sync;
pub mod watch;
