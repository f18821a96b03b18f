//! Backups and archives of volumes, in a folder or on S3. Everything here blocks.
//!
//! `docs/tasks/backup.md` describes their use, and `docs/internals/format.md` their objects.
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

mod lines;

mod archive;
mod backup;
mod base;
mod prune;
mod restore;
mod spare;

pub use archive::VolumeArchive;
pub use backup::{Made, back_up};
pub use base::last_taken;
pub use envelope::Key;
pub use lines::{Line, Survey};
pub use location::Location;
pub use prune::{Pruned, prune, remove};
pub use repository::{Listed, Repository, VolumeIn};
pub use restore::{Restored, Restoring, restore, verify};
pub use spare::BackupSource;
