//! An administrator's requests to list locks and to break them.
//!
//! An instance's lock has the number of its private version, and the mounts' lock that of their file.

use std::sync::Arc;

use helixfs_store::format::{Tree, Version};
use helixfs_store::{Index, Transaction};
use helixfs_wire::op::{self, Durability};
use helixfs_wire::{Error, LockId, LockInfo, ObjectId, Result, Rights};

use crate::access::Event;
use crate::access::audit::shown;
use crate::agent::request::conflicts::MOUNTS;
use crate::agent::request::{Call, Growth, Scope, checked, page};
use crate::fs::{Inode, directories, usage_records};
use crate::open_state::Instance;

pub fn list(call: Call<'_>, op: &op::ListLocks) -> Result<(Vec<LockInfo>, Option<LockId>)> {
    checked::read_by_token(call, &op.token, |index, scope| {
        scope.require(Rights::ADMINISTER)?;
        let mut ids: Vec<_> = call.opens().with_locks(|locks| {
            locks.files().filter(|file| file.version == Version::LIVE).map(|file| file.id).collect()
        });
        ids.extend(call.instances().held().iter().map(|instance| instance.id));
        ids.retain(|id| id.0 > op.after.0);
        ids.sort_unstable();
        page(ids.into_iter().map(|id| LockId(id.0)), |&id| {
            Ok(describe(index, &scope, id)?.map(|(info, _)| (info.path.as_ref().map_or(0, Vec::len), info)))
        })
    })
}

pub async fn break_lock(call: Call<'_>, op: &op::BreakLock) -> Result<()> {
    // The store's lock keeps a commit from being under way.
    let (event, instance) = checked::read_by_token(call, &op.token, |index, scope| {
        scope.require(Rights::ADMINISTER)?;
        let (LockInfo { path, claim, .. }, instance) =
            describe(index, &scope, op.lock)?.ok_or(Error::NotFound)?;
        instance.iter().for_each(|instance| instance.end(Error::LockBroken));
        let (mode, holder) = (claim.mode.to_string(), claim.holder.to_string());
        let path = path.as_deref().map(shown);
        Ok((Event::LockBroken { by: scope.giver(), lock: op.lock, mode, path, holder }, instance))
    })?;
    call.core.authority.audit().record(call.caller, event);
    let file = Tree::Live.locate(ObjectId(op.lock.0));
    let Some(instance) = instance else {
        let end = |transaction: &mut Transaction<'_>, ()| call.core.open.break_byte_locks(transaction, file);
        return call.transact(|_| Ok(()), Growth::None, Durability::Stable, end).await;
    };
    instance.freed().await;
    Ok(())
}

/// The lock of this number, if it is held on something in the share.
fn describe(
    index: &Index<'_>,
    scope: &Scope<'_>,
    id: LockId,
) -> Result<Option<(LockInfo, Option<Arc<Instance>>)>> {
    let (call, top, number) = (scope.call, scope.view.root(), ObjectId(id.0));
    let instance = call.instances().owner_of(number).filter(|instance| instance.id == number);
    let (tree, object, claim) = match &instance {
        Some(instance) => (instance.tree, instance.original.object, instance.claim.clone()),
        None if call.opens().is_locked(Tree::Live.locate(number)) => (Tree::Live, number, MOUNTS),
        None => return Ok(None),
    };
    let index = &index.of(tree);
    let Some(inode) = Inode::find(index, object)? else { return Ok(None) };
    let path = directories::path_from(index, top, &inode)?;
    if path.is_none() && !usage_records::counts_in(index, inode.account, top)? {
        return Ok(None);
    }
    let (since, waiters) =
        (instance.as_ref().map(|instance| instance.since), call.instances().waiters(tree.locate(object)));
    Ok(Some((LockInfo { id, path, claim, since, waiters, non_exhaustive: () }, instance)))
}
