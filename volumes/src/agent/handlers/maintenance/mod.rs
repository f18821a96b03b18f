//! Requests about checks and the archive.

pub mod archive;
pub mod health;
