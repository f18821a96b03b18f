//! What becomes of an object when it loses a name.

use helixfs_store::Transaction;
use helixfs_store::format::{Body, Located, Tree};
use helixfs_wire::{GrantId, Name, Result, ViewId};

use super::opens::Opens;
use crate::access::{grants, views};
use crate::fs::{Child, Inode, directories};

/// Removes an entry, and its object too if nothing else keeps that. The caller saves the directory.
/// If the entry was a live link, returns that grant and how many ended with it.
///
/// `outlives_name` is told of each view whose openings may go on using the object. They must be
/// allowed to only if the transaction succeeds.
pub fn unlink(
    transaction: &mut Transaction<'_>,
    opens: &Opens,
    directory: &mut Inode,
    name: &Name,
    mut child: Child,
    mut outlives_name: impl FnMut(ViewId, Located),
) -> Result<Option<(GrantId, u64)>> {
    let open_views = opens.views_of(child.inode.located());
    let mut holding = Vec::new();
    for &view in &open_views {
        holding.extend(views::holds(transaction, view, &child.inode)?.then_some(view));
    }
    directories::remove(transaction, directory, name, &mut child)?;
    let mut inode = child.inode;
    for view in holding {
        if !views::holds(transaction, view, &inode)? {
            outlives_name(view, inode.located());
        }
    }
    let link = match inode.body {
        // A link in a fork is only a copy of the entry, and removing it revokes nothing.
        Body::Link { grant, .. } if inode.tree == Tree::Live => Some(grant),
        _ => None,
    };
    let may_be_reclaimed = opens.grace.is_on() && inode.file().is_ok();
    if inode.is_alive(transaction)? {
        inode.save(transaction)?;
    } else if !open_views.is_empty() || may_be_reclaimed || inode.has_entries() {
        inode.save_as_orphan(transaction)?;
    } else {
        inode.destroy(transaction)?;
    }
    Ok(link.zip(link.map(|grant| grants::revoke_if_present(transaction, grant)).transpose()?.flatten()))
}
