//! The requests of the standard server interface, and their parts. Each request is atomic.

mod parts;
mod properties;
mod requests;
mod trees;

pub use parts::*;
pub use requests::*;
pub use trees::*;
