//! Backups and archives of volumes, in a folder or on S3. Everything here blocks.
//!
//! `docs/backup.md` describes their use, and `docs/format.md` their objects.
//!
//! This crate is a part of the `helixfs` program, and has no stable interface of its own.

mod limits;

mod envelope;
mod location;

mod bucket;

mod manifest;

mod layers;
mod packs;
mod repository;

mod archive;
mod backing_up;
mod pruning;
mod restoring;
mod spare;

pub use archive::VolumeArchive;
pub use backing_up::{Made, back_up};
pub use envelope::Key;
pub use location::Location;
pub use pruning::{Pruned, prune};
pub use repository::{Listed, Repository, VolumeIn};
pub use restoring::{Restored, Restoring, restore, verify};
pub use spare::BackedUp;
