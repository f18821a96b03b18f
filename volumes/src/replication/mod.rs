//! Copies a volume as it is stored, for backups and mirrors, and decides which copy serves.
//!
//! Records are copied as they are, so tokens, handles, snapshots and shared content work on the copy with no code
//! for each. Blocks keep the original's addresses. An address is never used again, so one number says which blocks a
//! copy has. No hash of the data is needed, and a CRC would not do: all blocks that end in their own have the same.
//!
//! `primary` sends, `copy` receives into a folder, and `mirror` keeps such a copy up to date from the log. [`take_over`] makes a
//! copy the volume. A mirror serves reads through a whole volume, which it knows only as a `LocalVolume`.

mod connection;
mod copy;
pub(crate) mod descent;
mod folder;
mod local_volume;
pub(crate) mod mirror;
pub(crate) mod notes;
pub(crate) mod peers;
mod pending_views;
pub(crate) mod primary;
pub(crate) mod rejoin;
mod role;
mod state;
pub(crate) mod takeover;
mod tasks;

pub use copy::{Filling, Replica, Source};
pub(crate) use folder::Folder;
pub use helixfs_store::format::feed::Change;
pub use helixfs_store::format::predates;
pub(crate) use local_volume::{Install, LocalVolume};
pub(crate) use mirror::MirrorSet;
pub use peers::{Arbiter, Found, Network, Peers, Roster};
pub(crate) use role::moved_away;
pub(crate) use state::Replication;
pub use takeover::{Shares, Succeeded, Succession, take_over};
pub(crate) use tasks::Tasks;

pub use crate::fs::content::{Extents, cut_out};
