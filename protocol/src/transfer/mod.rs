//! Walks, uploads, downloads, copies and removes trees of files.
//!
//! Nothing here prints. Progress and warnings go to a callback, as [`Event`]s.

pub mod copy;
pub mod download;
mod draft;
pub mod entries;
pub mod local;
mod pull;
mod report;
pub mod source;
pub mod tree;
pub mod upload;

pub use report::{Cause, Event, Failure, RemotePath, Report, kind_name};
