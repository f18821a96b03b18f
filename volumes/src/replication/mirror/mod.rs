//! A copy of a volume on another server, which follows the primary and can take its place.
//!
//! A mirror keeps its primary's log, and cannot change its own records. It calls its primary and is never called, so a netagent
//! carries it like any client.

mod assignment;
mod audit_log;
mod backlog;
mod fill;
mod follower;
mod local_copy;
pub mod promotion;
mod receiver;
mod room;
mod set;
mod standing;

pub use set::MirrorSet;
