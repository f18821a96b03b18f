//! What all handlers share: the request itself, what its capability reaches, and the ways to follow and change names.

mod call;
pub mod checked;
pub mod conflicts;
pub mod entries;
mod paging;
pub mod paths;
mod scope;
pub mod snapshot_folder;

pub use call::{Call, Growth, RequestContext};
pub use paging::page;
pub use scope::{Scope, filesystem_of, require_space, rights_for};
