//! The folder `.snapshots` at the root of a share, and the way from it into each snapshot.

use helixfs_store::format::{Entry, Epoch, Tree, keys};
use helixfs_store::{Index, Until};
use helixfs_wire::{Error, Name, Result, tree_path};

use super::scope::Scope;
use crate::access::snapshots;
use crate::commits::in_doubt;
use crate::fs::directories::NamePage;
use crate::fs::{DOT_DOT_COOKIE, Inode};
use crate::limits;

/// An entry of this name hides the folder.
pub const NAME: &[u8] = b".snapshots";

/// Whether `name` leads from `directory` to the snapshots, if no entry has it.
pub fn is_named_by(scope: &Scope<'_>, directory: &Inode, name: &Name) -> bool {
    name.as_bytes() == NAME && directory.id == scope.view.root() && scope.view.has_history()
}

/// The share's root as a snapshot has it, if it was there then.
pub fn enter(index: &Index<'_>, scope: &mut Scope<'_>, epoch: Epoch) -> Result<Option<Inode>> {
    let root = Inode::find(&index.of(Tree::Past(epoch)), scope.view.root())?.filter(|root| root.names > 0);
    if root.is_some() {
        *scope = Scope::enter(scope.call, scope.view.in_snapshot(index, scope.call.sealer(), epoch)?)?;
    }
    Ok(root)
}

/// Fails as in doubt if the snapshot is missing, and a prepared transaction may be about to make it.
pub fn find(index: &Index<'_>, name: &Name) -> Result<Epoch> {
    let missing = || in_doubt::require_tree(index, Tree::Live).and(Err(Error::NotFound));
    snapshots::find(index, name.as_bytes())?.map_or_else(missing, Ok)
}

pub fn cookie_of(epoch: Epoch) -> u64 {
    epoch.0.saturating_add(DOT_DOT_COOKIE + 1)
}

/// As [`directories::by_name`](crate::fs::directories::by_name).
pub fn by_name(index: &Index<'_>, scope: &Scope<'_>, least: &[u8]) -> Result<NamePage> {
    let page = index.scan(&keys::snapshot_named(least), Until::EndOfId, limits::BACKGROUND_BATCH)?;
    let mut entries = Vec::new();
    for (key, epoch) in &page {
        if let Some(root) = enter(index, &mut scope.clone(), *epoch)? {
            entries.push((Name::new(&key.tail)?, Entry { object: root.id, cookie: cookie_of(*epoch) }));
        }
    }
    Ok((entries, page.last().map(|(key, _)| tree_path::after(&key.tail))))
}

/// Up to `limit` of the folder's entries, each with the scope that it leads to.
pub fn entries<'a>(
    index: &Index<'_>,
    scope: &Scope<'a>,
    after: u64,
    limit: usize,
) -> Result<Vec<(Epoch, Name, Scope<'a>, Inode)>> {
    in_doubt::require_tree(index, Tree::Live)?;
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
