//! A file's content: a copy-on-write radix tree whose leaves are extents of the log.
//!
//! Nodes are records of the index and count their references. A node with one reference is changed
//! in place, and any other is copied first, so sharing a whole file is one increment. Blocks are
//! never overwritten.

mod blocks;
mod buffer;
mod extents;
mod leaves;
mod nodes;
mod read;
mod relocate;
mod seek;
mod write;

pub use blocks::charge;
pub use extents::{Extents, extents_of, read_extent};
use helixfs_store::format::FANOUT;
pub use leaves::visit_leaves;
pub use nodes::{discard, drop_garbage, share};
pub use read::{Reading, suspecting};
pub use relocate::{relocate, repoint};
pub use seek::{Wanted, seek};
pub use write::{punch, resize, write};

/// How many blocks a subtree of this height covers.
pub fn span(height: u8) -> u64 {
    (FANOUT as u64).saturating_pow(u32::from(height) + 1)
}
