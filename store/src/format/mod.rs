//! Every encoding that reaches the disk. `docs/format.md` describes them.

pub mod btree;
mod checksums;
mod copies;
pub mod feed;
mod files;
pub mod keys;
mod log;
pub mod pages;
mod records;
pub mod tables;
mod tree;
mod versions;

pub use checksums::{block_checksums, checksum};
pub use copies::*;
pub use files::*;
pub use keys::{Key, RawKey};
pub use log::*;
pub use records::*;
pub use tree::*;
pub use versions::*;

/// Raised by any change to an encoding in this module.
pub const VERSION: u32 = 1;

pub fn with_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(checksum(&bytes).to_le_bytes());
    bytes
}

pub fn without_checksum(bytes: &[u8]) -> Option<&[u8]> {
    let (body, sum) = bytes.split_last_chunk()?;
    (checksum(body) == u32::from_le_bytes(*sum)).then_some(body)
}
