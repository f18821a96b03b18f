//! Requests about grants, users, bundles, forks and snapshots.

pub mod bundle_folder;
pub mod bundles;
pub mod forks;
pub mod grant_lists;
pub mod history;
pub mod shares;
pub mod tickets;
pub mod users;
