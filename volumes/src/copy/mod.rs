//! Copies a volume as it is stored, so that its tokens and handles work on the copy. Backups and mirrors both do this.
//!
//! A [`Source`] reads records and the blocks that they name from a volume. A [`Replica`] writes those into a
//! folder, which [`take_over`] makes the volume. All of it blocks.

pub(crate) mod feeds;
pub(crate) mod followers;
mod replica;
mod source;
mod succession;
pub(crate) mod unrecorded;

pub use helixfs_store::format::feed::Change;
pub use helixfs_store::format::predates;
use helixfs_wire::Extent;
pub(crate) use replica::checked;
pub use replica::{Filling, Replica};
pub use source::Source;
pub use succession::{Succeeded, Succession, take_over};
pub(crate) use succession::{next_term, resume};

pub use crate::content::Extents;

/// The bytes of `extent`, if they lie within those of `piece` and are right.
pub fn cut_out(extent: Extent, piece: Extent, bytes: &[u8]) -> Option<&[u8]> {
    let start = usize::try_from(extent.address.checked_sub(piece.address)?).ok()?;
    let bytes = bytes.get(start..)?.get(..extent.length as usize)?;
    (helixfs_store::format::checksum_of_data(bytes) == extent.checksum).then_some(bytes)
}
