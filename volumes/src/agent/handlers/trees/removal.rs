//! The request that removes a tree, from the bottom up.

use std::time::Instant;

use helixfs_store::format::HISTORY;
use helixfs_store::{Index, Transaction};
use helixfs_wire::op::{self, Durability, Expect, Removal};
use helixfs_wire::{Error, Name, Result, TreePath, tree_path};

use super::Slice;
use super::walks::require_listable;
use crate::agent::handlers::fs::names;
use crate::agent::request::{Call, Growth, Scope, paths};
use crate::fs::{Inode, directories};
use crate::limits;

/// All before the name `least` in `folder` has been removed. A scan from the start would pass over each again.
#[derive(Clone)]
struct Progress {
    folder: TreePath,
    least: Vec<u8>,
    count: u64,
    is_done: bool,
}

pub async fn remove(call: Call<'_>, op: &op::RemoveTree) -> Result<Removal> {
    let (name, above) =
        op.at.path.split_last().ok_or_else(|| Error::invalid("the root of a share has no name"))?;
    let enter = |index: &Index<'_>| match paths::locate_path(call, index, &op.at.root, above)? {
        (_, parent) if parent.id == HISTORY => Err(Error::ReadOnly),
        (_, parent) if parent.private.is_some() || name.is_reserved() || call.caller.request.is_some() => {
            Err(Error::Unsupported)
        }
        found => Ok(found),
    };
    let (folder, least) = op.from.split().map(|(folder, name)| (folder, name.to_vec())).unwrap_or_default();
    let (mut progress, started, mut singly) =
        (Progress { folder, least, count: 0, is_done: false }, Instant::now(), 0);
    while !progress.is_done {
        let (mut next, mut at) = (progress.clone(), progress.folder.clone());
        let steps = if singly > 0 { 1 } else { limits::SLICE };
        let sliced =
            call.transact(enter, Growth::IN_PLACE, Durability::Soon, |transaction, (scope, parent)| {
                scope.make_change(transaction, Growth::IN_PLACE, |transaction, scope| {
                    next.advance(transaction, scope, (parent, name), Slice::of(steps), &mut at)
                })
            });
        match sliced.await {
            Ok(()) => (progress, singly) = (next, usize::saturating_sub(singly, 1)),
            // All before the cause is to be removed.
            Err(_) if singly == 0 => singly = limits::SLICE,
            Err(error) if error.is_fault() || error == Error::NoSpace => return Err(error),
            Err(error)
                if error.is_passing()
                    && (!matches!(error, Error::Busy(_)) || !call.caller.timeout.is_zero()) =>
            {
                return Err(error);
            }
            Err(error) => return Ok(Removal { count: progress.count, next: Some(at), stopped: Some(error) }),
        }
        if !progress.is_done
            && started.elapsed() > limits::REMOVAL_TIME
            && Name::new(&progress.least).is_ok_and(|it| !it.is_dots())
        {
            return Ok(Removal {
                count: progress.count,
                next: Some(progress.folder.join(&progress.least)),
                stopped: None,
            });
        }
        tokio::task::yield_now().await;
    }
    call.core.queue.synced(&call.core.store.log).await?;
    Ok(Removal { count: progress.count, ..Removal::default() })
}

impl Progress {
    /// `at` says where it has failed.
    fn advance(
        &mut self,
        transaction: &mut Transaction<'_>,
        scope: &Scope<'_>,
        (parent, top): (Inode, &Name),
        mut slice: Slice,
        at: &mut TreePath,
    ) -> Result<()> {
        // No link is crossed. The last of these is `self.folder`.
        let mut folders = vec![parent.id];
        for name in [top.as_bytes()].into_iter().chain(self.folder.names()) {
            let above = Inode::load(transaction, folders[folders.len() - 1])?;
            folders.push(
                paths::child(transaction, scope, &above, &Name::new(name)?)?.ok_or(Error::NotFound)?.inode.id,
            );
        }
        'folders: while let [.., above, id] = folders[..] {
            let folder = Inode::load(transaction, id)?;
            *at = self.folder.clone();
            let (entries, next) = match folder.has_entries() {
                true => require_listable(transaction, scope, &folder)
                    .and_then(|()| directories::by_name(transaction, id, &self.least))?,
                false => Default::default(),
            };
            for (name, entry) in entries.into_iter().filter(|(_, entry)| !scope.view.hides(entry.object)) {
                *at = self.folder.join(name.as_bytes());
                if Inode::load(transaction, entry.object)?.has_entries() {
                    (self.folder, self.least) = (at.clone(), Vec::new());
                    folders.push(entry.object);
                    if slice.goes_on() { continue 'folders } else { return Ok(()) }
                }
                names::remove_in(transaction, scope, Inode::load(transaction, id)?, &name, Expect::Anything)?;
                (self.least, self.count) = (tree_path::after(name.as_bytes()), self.count + 1);
                if !slice.goes_on() {
                    return Ok(());
                }
            }
            if let Some(next) = next {
                self.least = next;
            } else {
                *at = self.folder.clone();
                let (outer, name) = at.split().unwrap_or((TreePath::default(), top.as_bytes()));
                names::remove_in(
                    transaction,
                    scope,
                    Inode::load(transaction, above)?,
                    &Name::new(name)?,
                    Expect::Anything,
                )?;
                *self = Self {
                    folder: outer,
                    least: tree_path::after(name),
                    count: self.count + 1,
                    is_done: at.is_top(),
                };
                folders.pop();
            }
            if !slice.goes_on() {
                break;
            }
        }
        Ok(())
    }
}
