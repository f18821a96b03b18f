//! The volume through its public interface, on a simulated disk.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod capabilities;
mod crashes;
mod damage;
mod directories;
mod locks;
mod model;
mod permissions;
mod rig;
mod space;
