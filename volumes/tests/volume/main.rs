//! The volume through its public interface, by direct call, on a simulated disk.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

#[path = "../interface/mod.rs"]
mod interface;
#[path = "../rig/mod.rs"]
mod rig;

mod crashes;
mod crowding;
mod damage;
mod model;
mod space;
mod transport;
