//! A file's content: a copy-on-write radix tree whose leaves are extents of the log.
//!
//! Nodes are records of the index and count their references. A node with one reference is changed in place, and any
//! other is copied first, so sharing a whole file is one increment. Blocks are never overwritten. A write of part of a
//! block rewrites that block, so the tree never splits or merges.

mod blocks;
mod buffer;
mod extents;
mod leaves;
mod nodes;
pub mod preallocation;
mod read;
mod relocate;
mod write;

pub use blocks::{OVERHEAD, charge};
pub use extents::{Extents, all_extents, cut_out, extents_of, read_extent};
pub use leaves::{Wanted, seek, visit_leaves};
pub use nodes::{discard, drop_garbage, share, span};
pub use read::{Families, Reading, suspecting};
pub use relocate::{Moving, find_moving, relocate, relocate_blocks, repoint};
pub use write::{punch, resize, write};
