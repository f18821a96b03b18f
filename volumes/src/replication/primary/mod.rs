//! The sending side: the feeds and blocks that copies read, and what a volume knows of its mirrors.

pub mod extents;
pub mod feeds;
pub mod followers;
