//! The commands that act on files and folders.

pub mod cp;
pub mod get;
pub mod listing;
pub mod names;
pub mod open;
pub mod put;
mod signals;
