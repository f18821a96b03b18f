//! The volume through its public interface, by direct call, on a simulated disk.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

#[path = "../interface/mod.rs"]
mod interface;
#[path = "../rig/mod.rs"]
mod rig;

mod archive;
mod brim;
mod corruption;
mod crashes;
mod damage;
mod dumps;
mod exhaustion;
mod inspection;
mod merging;
mod model;
mod precedence;
mod repairs;
mod restarts;
mod salvage;
mod simulation;
mod space;
mod transfers;
mod transport;
