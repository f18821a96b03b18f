//! The one record that holds a volume's term, and the numbers of the segments in its archive.

use helixfs_store::format::{TermState, keys};
use helixfs_store::index::Index;
use helixfs_wire::Result;

/// A volume that has never been copied or archived has the default.
pub fn term_state(index: &Index<'_>) -> Result<TermState> {
    index.get_or_default(&keys::term_state())
}
