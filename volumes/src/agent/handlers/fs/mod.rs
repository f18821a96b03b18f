//! Requests about files, directories and their attributes.

pub mod attributes;
pub mod creation;
pub mod files;
pub mod lookups;
pub mod names;
pub mod ranges;
pub mod xattrs;
