//! The work that a server's configuration has it do at intervals.

pub mod backups;
pub mod checks;
pub mod snapshots;
