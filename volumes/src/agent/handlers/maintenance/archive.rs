//! Requests that pin files to the disk, and say where their data is.

use std::ops::ControlFlow;

use helixfs_store::format::{BLOCK, Tree};
use helixfs_wire::op::{self, Durability};
use helixfs_wire::{Error, Residency, Result, Rights, Role};

use crate::agent::request::{Call, Growth, checked};
use crate::fs::content;
use crate::limits;
use crate::maintenance::archive::pins;
use crate::maintenance::archive::pins::Pins;

pub async fn pin(call: Call<'_>, op: &op::Pin) -> Result<()> {
    checked::change(call, &op.object, Growth::None, Durability::Stable, |transaction, scope, inode| {
        // A pin overrides the volume's limit on local data, which not every holder of a share may do.
        let is_user = scope.view.lineage.grant().role == Role::Login;
        scope.require_on(&inode, if is_user { Rights::WRITE } else { Rights::ADMINISTER })?;
        if inode.tree != Tree::Live || inode.private.is_some() {
            return Err(Error::invalid("only what is in the live tree can be pinned"));
        }
        pins::set(transaction, inode.id, op.is_pinned)
    })
    .await?;
    call.core.tier.note_pins_changed();
    Ok(())
}

pub fn locate(call: Call<'_>, op: &op::Locate) -> Result<(Residency, Option<u64>)> {
    checked::read(call, &op.object, |index, scope, inode| {
        scope.require_on(&inode, Rights::empty())?;
        let is_pinned =
            !matches!(inode.tree, Tree::Past(_)) && Pins::load(index)?.cover(index, inode.id, &inode)?;
        let (mut found, mut next, mut leaves) = (Residency { is_pinned, ..Residency::default() }, None, 0);
        let (segments, wanted) = (&call.core.store.log.segments, op.from / BLOCK as u64..u64::MAX);
        content::visit_leaves(index, inode.content().unwrap_or_default(), &wanted, &mut |_, first, leaf| {
            leaves += 1;
            if leaves > limits::LOCATED_LEAVES {
                next = Some(first.saturating_mul(BLOCK as u64));
                return ControlFlow::Break(());
            }
            for (_, block) in leaf.blocks_in(wanted.start.saturating_sub(first) as usize..usize::MAX) {
                *match block.address.segment() {
                    segment if !segments.is_archived(segment) => &mut found.local_bytes,
                    segment if segments.exists(segment) => &mut found.cached_bytes,
                    _ => &mut found.archived_bytes,
                } += block.length as u64;
            }
            ControlFlow::Continue(())
        })?;
        Ok((found, next))
    })
}
