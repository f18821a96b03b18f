//! Who may reach what: keys and seals, grants and their views, quotas, snapshots, passwords and the audit log.

pub mod audit;
mod authority;
pub mod bundles;
pub mod grants;
mod last_use;
pub mod lineage;
pub mod logger;
pub mod quotas;
pub mod seals;
pub mod secrets;
pub mod snapshots;
pub mod views;

pub use authority::Authority;
