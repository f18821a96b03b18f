//! The archive tier. Cold blocks are packed into segments that only the archive has.
//!
//! Data that is read back stays archived, and its segment is only cached. So a read needs no transaction, dropping
//! the cached copy needs no upload, and a backup sees no change.

mod backend;
mod cache;
mod candidates;
mod deletion;
mod mover;
mod pack;
pub mod pins;
mod tier;

pub use backend::{Archive, ArchivePolicy};
pub use tier::Tier;
