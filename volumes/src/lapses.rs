//! Takes openings and locks from those who have lost the access through which they got them.
//!
//! Their own requests are refused at once. This is for the space and the locks that others wait for.

use helixfs_protocol::Result;

use crate::grants::{self, Lineage};
use crate::objects::Inode;
use crate::opens::Opens;
use crate::store::Store;

pub fn end_lapsed(store: &Store, opens: &Opens) -> Result<()> {
    opens.close_views(|view| store.read(|index| Ok(Lineage::of_live_view(index, view)?.is_none())))?;
    opens.unlock_moved(|view, object| {
        store.read(|index| {
            Inode::find(index, object)?
                .map_or(Ok(true), |inode| Ok(!grants::view_holds(index, view, &inode)?))
        })
    })
}
