//! Who may reach what: keys and seals, grants and their views, quotas, snapshots, passwords and the audit log.

pub mod audit;
mod authority;
pub mod bundles;
pub mod exports;
pub mod grants;
mod last_use;
mod lineage;
pub mod logger;
pub mod quotas;
mod seals;
pub mod secrets;
pub mod snapshots;
pub mod suspension;
pub mod views;
mod visible_paths;

pub use audit::Event;
pub use authority::Authority;
pub use lineage::Lineage;
pub use quotas::Gauges;
pub use seals::Sealer;
pub use views::View;
pub use visible_paths::VisiblePaths;
