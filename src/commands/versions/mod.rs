//! The commands for snapshots, forks, and commits across volumes.

pub mod forks;
pub mod snapshots;
pub mod transactions;
