//! The commands that make, mount and end shares, and that keep their tokens.

pub mod bundles;
pub mod caps;
pub mod grants;
pub mod members;
pub mod mount;
mod mount_lines;
pub mod revoke;
pub mod share;
