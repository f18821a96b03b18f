//! Carries changes from one state of a tree to another: from a fork to its original, or from a trial
//! of a transaction to its commit.

mod apply;
mod capture;
mod conflicts;

pub use apply::apply;
pub use capture::{Image, differs, named};
pub use conflicts::{conflicts, path_of};
