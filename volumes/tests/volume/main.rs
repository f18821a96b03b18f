//! The volume through its public interface, by direct call, on a simulated disk.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

#[path = "../interface/mod.rs"]
mod interface;
#[path = "../rig/mod.rs"]
mod rig;

mod archive;
mod checking;
mod crashes;
mod crowding;
mod damage;
mod harm;
mod merging;
mod model;
mod pictures;
mod precedence;
mod repairs;
mod restarts;
mod salvage;
mod simulation;
mod space;
mod transfers;
mod transport;

/// Those in `HELIXFS_SEEDS`, or else the usual ones.
fn seeds(usual: std::ops::Range<u64>) -> std::ops::Range<u64> {
    std::env::var("HELIXFS_SEEDS").map_or(usual, |seeds| {
        let (first, end) = seeds.split_once("..").unwrap();
        first.parse().unwrap()..end.parse().unwrap()
    })
}
