//! The sending side: the log, feeds and blocks that copies read, and what a volume knows of its mirrors.

pub mod extents;
pub mod feeds;
pub mod followers;
pub mod in_sync;
pub mod shipping;
pub mod supervision;
pub mod unstable;
