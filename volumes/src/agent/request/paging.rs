//! Cuts long listings into pages.

use helixfs_wire::Result;
use helixfs_wire::limits::LISTING_PAGE;

use crate::limits;

/// One page of a listing that holds paths, and the key to go on after if there may be more. `describe` gives a
/// key's item with the length of its paths, or `None` to leave the key out.
pub fn page<K, T>(
    keys: impl IntoIterator<Item = K>,
    mut describe: impl FnMut(&K) -> Result<Option<(usize, T)>>,
) -> Result<(Vec<T>, Option<K>)> {
    let (mut page, mut path_bytes) = (Vec::new(), 0);
    for (count, key) in (1..).zip(keys) {
        if let Some((bytes, item)) = describe(&key)? {
            path_bytes += bytes;
            page.push(item);
        }
        if count == LISTING_PAGE || path_bytes > limits::PAGE_PATH_BYTES {
            return Ok((page, Some(key)));
        }
    }
    Ok((page, None))
}
