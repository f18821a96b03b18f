//! The receiving side. A [`Source`] reads records and their blocks, and a [`Replica`] stores them. All of it blocks.

mod replica;
mod source;

pub use replica::{Filling, Replica};
pub use source::{Source, fetch};
