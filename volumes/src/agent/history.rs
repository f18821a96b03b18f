//! The folder `.snapshots`, and the requests that list, delete and restore snapshots.

use helixfs_store::Transaction;
use helixfs_store::format::{Body, Directory, Epoch, HISTORY, Object, ROOT, Snapshot, Tree, Version, keys};
use helixfs_store::index::Index;
use helixfs_wire::limits::LISTING_PAGE;
use helixfs_wire::{Error, GrantId, Name, Owner, Result, Rights, SnapshotInfo, op};

use super::scope::Scope;
use super::{Call, Growth};
use crate::directories::DOT_DOT_COOKIE;
use crate::grants::audit::Event;
use crate::grants::snapshots;
use crate::objects::Inode;
use crate::transactions::doubts;

/// An entry of this name hides the folder.
pub const FOLDER_NAME: &[u8] = b".snapshots";
const FOLDER_MODE: u32 = 0o555;

/// Whether `name` leads from `directory` to the snapshots, if no entry has it.
pub fn is_folder(scope: &Scope<'_>, directory: &Inode, name: &Name) -> bool {
    name.as_bytes() == FOLDER_NAME && directory.id == scope.view.root() && scope.view.has_history()
}

/// Its times move only when a snapshot is made or deleted.
pub fn folder(index: &Index<'_>, scope: &Scope<'_>) -> Result<Inode> {
    require_history(scope)?;
    let snapshots = index.get_or_default(&keys::snapshots())?;
    let body = Body::Directory(Directory { subdirectories: snapshots.count, ..Directory::default() });
    let time = snapshots.changed.max(scope.view.lineage.grant().created);
    let record = Object::new(body, FOLDER_MODE, Owner::ROOT, scope.view.id, time);
    Ok(Inode::unsaved(Tree::Live, HISTORY, Object { names: 1, changed: time, ..record }))
}

fn require_history(scope: &Scope<'_>) -> Result<()> {
    if scope.view.has_history() {
        Ok(())
    } else {
        Err(Error::invalid("this share cannot see snapshots; that takes one made with --history"))
    }
}

/// The share's root as a snapshot has it, if it was there then.
pub fn enter(index: &Index<'_>, scope: &mut Scope<'_>, epoch: Epoch) -> Result<Option<Inode>> {
    let root = Inode::find(&index.of(Tree::Past(epoch)), scope.view.root())?.filter(|root| root.names > 0);
    if root.is_some() {
        *scope = Scope::enter(scope.call, scope.view.in_snapshot(index, &scope.call.core.sealer, epoch)?)?;
    }
    Ok(root)
}

/// One that is not there may be about to be.
pub fn find(index: &Index<'_>, name: &Name) -> Result<Epoch> {
    let missing = || doubts::require_tree(index, Tree::Live).and(Err(Error::NotFound));
    snapshots::find(index, name.as_bytes())?.map_or_else(missing, Ok)
}

pub fn cookie_of(epoch: Epoch) -> u64 {
    epoch.0.saturating_add(DOT_DOT_COOKIE + 1)
}

/// Up to `limit` of the folder's entries, each with the scope that it leads to.
pub fn entries<'a>(
    index: &Index<'_>,
    scope: &Scope<'a>,
    after: u64,
    limit: usize,
) -> Result<Vec<(Epoch, Name, Scope<'a>, Inode)>> {
    doubts::require_tree(index, Tree::Live)?;
    let (mut from, mut entries) = (Epoch(after.saturating_sub(DOT_DOT_COOKIE)), Vec::new());
    while entries.len() < limit {
        let page = snapshots::list(index, from, limit - entries.len())?;
        let Some((last, _)) = page.last() else { break };
        from = last.next();
        for (epoch, snapshot) in page {
            let (mut inside, name) = (scope.clone(), Name::new(snapshot.name.as_str())?);
            entries.extend(enter(index, &mut inside, epoch)?.map(|root| (epoch, name, inside, root)));
        }
    }
    Ok(entries)
}

pub fn list(call: Call<'_>, op: &op::ListSnapshots) -> Result<(Vec<SnapshotInfo>, Option<u64>)> {
    call.read_by_token(&op.token, |index, scope| {
        require_history(&scope)?;
        doubts::require_tree(index, Tree::Live)?;
        let mut page = snapshots::list(index, Epoch(op.from), LISTING_PAGE + 1)?;
        let next = page.get(LISTING_PAGE).map(|(epoch, _)| epoch.0);
        page.truncate(LISTING_PAGE);
        let describe = |(Epoch(number), snapshot): (Epoch, Snapshot)| SnapshotInfo {
            number,
            name: snapshot.name,
            created: snapshot.created,
            non_exhaustive: (),
        };
        Ok((page.into_iter().map(describe).collect(), next))
    })
}

/// Snapshots and transactions are the whole volume's, so the right `a` on a part of it is not enough.
pub fn require_administrator(scope: &Scope<'_>) -> Result<()> {
    if !scope.rights.contains(Rights::ADMINISTER) {
        Err(Error::MissingRights(Rights::ADMINISTER))
    } else if scope.view.root() != ROOT {
        Err(Error::invalid("that takes the right `a` on the whole volume"))
    } else {
        Ok(())
    }
}

/// The caller has checked that this is allowed, and has pinned the epoch.
pub fn create(
    call: Call<'_>,
    transaction: &mut Transaction<'_>,
    by: GrantId,
    epoch: Epoch,
    snapshot: Snapshot,
) -> Result<()> {
    snapshots::create(transaction, epoch, &snapshot)?;
    call.audit(Event::Snapshot { by, name: snapshot.name });
    Ok(())
}

pub async fn delete(call: Call<'_>, op: &op::DeleteSnapshot) -> Result<()> {
    call.change_by_token(&op.token, Growth::None, |transaction, scope| {
        require_administrator(&scope)?;
        call.audit(Event::SnapshotDeleted { by: scope.giver(), name: op.name.clone() });
        snapshots::delete(transaction, &op.name)
    })
    .await?;
    call.core.reclaimer.due.ring();
    Ok(())
}

pub async fn restore(call: Call<'_>, op: &op::RestoreSnapshot) -> Result<()> {
    call.change_by_token(&op.token, Growth::None, |transaction, scope| {
        require_administrator(&scope)?;
        scope.require(Rights::READ | Rights::WRITE | Rights::LINK | Rights::UNLINK)?;
        doubts::require_none(transaction)?;
        snapshots::restore(transaction, &op.name)?;
        call.audit(Event::Restore { by: scope.giver(), name: op.name.clone() });
        call.core.opens.forget_unlinking(Version::LIVE);
        let held = call.core.instances.held().into_iter();
        held.filter(|instance| instance.tree == Tree::Live)
            .for_each(|instance| instance.end(Error::LockBroken));
        Ok(())
    })
    .await?;
    call.core.reclaimer.due.ring();
    Ok(())
}
