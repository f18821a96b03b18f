//! Every encoding that reaches the disk. `docs/internals/format.md` describes them.

mod addresses;
pub(crate) mod btree;
mod checksums;
mod copies;
pub mod feed;
mod files;
pub mod keys;
mod log;
pub mod pages;
mod raw_key;
mod records;
pub mod tables;
mod transactions;
mod tree;
mod versions;

pub use addresses::*;
pub use checksums::*;
pub use copies::*;
pub use files::*;
pub use keys::Key;
pub use log::*;
pub use raw_key::*;
pub use records::*;
pub use transactions::*;
pub use tree::*;
pub use versions::*;
