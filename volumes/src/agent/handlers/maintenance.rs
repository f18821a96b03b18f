//! Requests about damage and checks, and about what stays out of the archive.

use std::ops::ControlFlow;

use bytes::Bytes;
use helixfs_store::format::{BLOCK, Tree};
use helixfs_store::{Index, may_block};
use helixfs_wire::op::Durability;
use helixfs_wire::{
    CheckOptions, CheckState, DiskUse, Error, Finding, Health, Node, Residency, Result, Rights, Role, Token,
    op,
};

use crate::agent::request::{Call, Growth, Scope, checked, paths};
use crate::fs::{Inode, content};
use crate::limits;
use crate::maintenance::archive::pins::{self, Pins};

/// Health and checks are for the volume's administrator. Findings name paths, so they take the right to read too.
fn authorise(call: Call<'_>, token: &Token, rights: Rights) -> Result<()> {
    checked::read_by_token(call, token, |_, scope| scope.require_administrator().and(scope.require(rights)))
}

pub fn health(call: Call<'_>, op: &op::GetHealth) -> Result<Health> {
    authorise(call, &op.token, Rights::READ).and_then(|()| call.core.health())
}

pub fn start_check(call: Call<'_>, op: &op::StartCheck) -> Result<CheckState> {
    authorise(call, &op.token, if op.options.repair { Rights::all() } else { Rights::READ })?;
    call.core.start_check(CheckOptions { accepts_loss: op.accepts_loss, ..op.options })
}

pub fn get_check(call: Call<'_>, op: &op::GetCheck) -> Result<Option<(CheckState, Vec<Finding>)>> {
    authorise(call, &op.token, Rights::READ).map(|()| call.core.maintenance.checks().latest(op.from))
}

pub fn stop_check(call: Call<'_>, op: &op::StopCheck) -> Result<()> {
    authorise(call, &op.token, Rights::READ).map(|()| call.core.maintenance.checks().stop())
}

pub async fn pin(call: Call<'_>, op: &op::Pin) -> Result<()> {
    checked::change(call, &op.object, Growth::IN_PLACE, Durability::Stable, |transaction, scope, inode| {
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
    checked::read(call, &op.object, |index, scope, inode| residency(index, scope, &inode, op.from))
}

pub fn describe(call: Call<'_>, op: &op::Describe) -> Result<(Node, Option<Bytes>, Residency, Option<u64>)> {
    call.core.store.read(|index| {
        let (scope, inode) = paths::locate(call, index, &op.at)?;
        let (found, next) = residency(&index.of(inode.tree), &scope, &inode, 0)?;
        Ok((scope.node(&inode), inode.link_target().map(Bytes::copy_from_slice), found, next))
    })
}

pub fn disk_use(call: Call<'_>, op: &op::GetDiskUse) -> Result<DiskUse> {
    authorise(call, &op.token, Rights::READ).and_then(|()| may_block(|| call.core.disk_use()))
}

fn residency(
    index: &Index<'_>,
    scope: &Scope<'_>,
    inode: &Inode,
    from: u64,
) -> Result<(Residency, Option<u64>)> {
    scope.require_on(inode, Rights::empty())?;
    let is_pinned =
        !matches!(inode.tree, Tree::Past(_)) && Pins::load(index)?.cover(index, inode.id, inode)?;
    let (mut found, mut next, mut leaves) = (Residency { is_pinned, ..Residency::default() }, None, 0);
    let (segments, wanted) = (&scope.call.core.store.log.segments, from / BLOCK as u64..u64::MAX);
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
}
