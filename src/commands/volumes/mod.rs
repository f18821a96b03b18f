//! The commands that administer volumes and their copies.

mod administrator;
pub mod backup;
pub mod check;
pub mod locks;
pub mod mirrors;
pub mod pins;
mod promotion;
pub mod quotas;
pub mod restore;
pub mod status;
pub mod volume;
