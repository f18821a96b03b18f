//! Takes openings, instances and locks from those who have lost the access through which they got them.
//!
//! Their own requests are refused at once. This is for the space and the locks that others wait for.

use helixfs_store::Store;
use helixfs_store::format::Located;
use helixfs_store::waiting::may_block;
use helixfs_wire::{Error, Result, ViewId};

use super::instances::Instances;
use super::tenants::Tenants;
use super::{Hold, Opens};
use crate::grants::views::View;
use crate::objects::Inode;

pub fn end_lapsed(store: &Store, (opens, tenants): (&Opens, &Tenants), instances: &Instances) -> Result<()> {
    let has_left = |view: ViewId, object: Located| {
        store.read(|index| {
            let Some(view) = View::load_live(index, view)? else { return Ok(true) };
            Inode::find(&index.of(view.tree()), object.id)?
                .map_or(Ok(true), |inode| Ok(!view.holds(index, &inode)?))
        })
    };
    opens.close_views(|view| store.read(|index| Ok(View::load_live(index, view)?.is_none())))?;
    opens.unlock_moved(has_left, |agent, file| {
        let was_tenant = tenants.evict(store, opens, file, |holder| holder == agent)?;
        if was_tenant { may_block(|| store.log.sync()) } else { Ok(()) }
    })?;
    for instance in instances.held() {
        let (view, object) = (instance.original.view, instance.locked());
        if has_left(view, object)? && opens.hold(instance.agent, view, object) == Hold::None {
            instance.end(Error::Lapsed);
        }
    }
    Ok(())
}
