//! Requests that open, commit and close instances, and the task that each instance has.

use std::collections::BTreeSet;
use std::sync::Arc;

use helixfs_store::Transaction;
use helixfs_store::format::{Body, Cost, Directory, File, HISTORY, Private, SCRATCH, Tree};
use helixfs_wire::limits::LABEL_LENGTH;
use helixfs_wire::op::{self, Durability, Opening};
use helixfs_wire::{Access, Change, Claim, Error, Node, ObjectId, OpenId, Result, Rights};

use crate::agent::Core;
use crate::agent::handlers::fs::files;
use crate::agent::request::conflicts::MOUNTS;
use crate::agent::request::{Call, Growth, Scope, checked, conflicts, entries};
use crate::commits::in_doubt;
use crate::fs::{Inode, content, forks, posix, usage_records};
use crate::open_state::Instance;

/// It adds nothing that needs room, so reading works on a full disk.
pub async fn open(call: Call<'_>, op: &op::OpenInstance) -> Result<Node> {
    if op.note.len() > LABEL_LENGTH {
        return Err(Error::Invalid(format!("a note has at most {LABEL_LENGTH} bytes")));
    }
    checked::change(call, &op.object, Growth::None, Durability::Soon, |transaction, scope, original| {
        original.require_outside_instance()?;
        // A view without `r` may still open what was made through it.
        let right = op.mode.right() - Rights::READ;
        scope.require_on(&original, right)?;
        let access = if right.is_empty() { Access::READ } else { Access::READ | Access::WRITE };
        posix::require_open(&scope.user, &original, access)?;
        conflicts::require_undenied(call, original.located(), access)?;
        let allocation = call.instances().allocate(call.agent, op.open, scope.view.lineage.top_share())?;
        call.ticket().map_or(Ok(()), |ticket| call.instances().require_queued(ticket))?;
        in_doubt::require_whole(transaction, original.located())?;
        let (id, version) = match original.tree {
            _ if original.id == HISTORY => {
                return Err(Error::invalid(
                    "`.snapshots` cannot be opened as an instance; open one of the snapshots instead",
                ));
            }
            Tree::Past(_) if op.mode.writes() => return Err(Error::ReadOnly),
            // A snapshot never changes, so the original serves as the private version.
            Tree::Past(_) => (Inode::next_id(transaction), original.clone()),
            _ => private_version(transaction, scope, &original, op).map(|version| (version.id, version))?,
        };
        let claim = scope.claim(op.mode, &op.note);
        await_turn(call, &original, op.open, &claim)?;

        // The opening keeps the original alive, and allows nothing.
        scope.open(transaction, &original, Opening::new(op.open, Access::empty()))?;
        let instance =
            Arc::new(Instance::new(id, (call.agent, op.open), (original.tree, op.object), claim, allocation));
        call.instances().grant(&instance, call.ticket());
        tokio::spawn(run(Arc::clone(call.core), instance));
        Ok(scope.node(&version))
    })
    .await
}

fn await_turn(call: Call<'_>, original: &Inode, open: OpenId, claim: &Claim) -> Result<()> {
    let original = original.located();
    let turn =
        if claim.mode.may_join(MOUNTS.mode) { Ok(()) } else { conflicts::require_unlocked(call, original) };
    let turn = turn.and_then(|()| call.instances().admit_open(original, claim, call.ticket()));
    turn.or_else(|busy| call.queue(original, open, claim).and(Err(busy)))
}

/// A private version is an object without a name that shares the original's content. So ordinary requests read and write
/// it, and a restart reclaims it like any orphan.
fn private_version(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    original: &Inode,
    op: &op::OpenInstance,
) -> Result<Inode> {
    let (body, account) = match &original.body {
        Body::File(file) => {
            (Body::File(File::from(content::share(transaction, file.content)?)), original.account)
        }
        Body::Directory(_) => (Body::Directory(Directory::default()), Some(original.id)),
        _ => return Err(Error::invalid("only files and folders can be opened")),
    };
    let mut version = Inode::new(transaction, body, original.mode, original.owner, scope.view.id);
    (version.accessed, version.modified, version.created) =
        (original.accessed, original.modified, original.created);
    let cost = if op.mode.commits() { Cost::Beyond(original.content_bytes()) } else { Cost::Written(0) };
    version.private = Some(Private { writable: op.mode.writes(), cost });
    version.account = match op.mode.writes() {
        true if scope.rights.contains(Rights::WRITE) => account,
        true => usage_records::place(transaction, SCRATCH, None).map(|_| Some(SCRATCH))?,
        false => None,
    };
    version.save_as_orphan(transaction).map(|()| version)
}

/// The instance's task. It owns the private version and the lock, and frees them however the instance ends.
async fn run(core: Arc<Core>, instance: Arc<Instance>) {
    instance.ended().await;
    // Should this fail, the version is an orphan like any other, as is all that was made in it.
    let _ = core.store.change(|transaction| match forks::is_live(transaction, instance.tree)? {
        true => {
            transaction.within(instance.tree, |tree| Inode::load(tree, instance.id)?.destroy_orphan(tree))
        }
        false => Ok(()),
    });
    let made = std::mem::take(&mut *instance.entries.lock()).made;
    made.iter().for_each(|object| core.open.instances().set_owner(*object, None));
    core.open.opens().close(instance.agent, instance.open);
    core.open.instances().release(&instance);
    if !made.is_empty() {
        core.maintenance.reclaimer().due.wake();
    }
    instance.set_freed();
}

pub async fn commit(call: Call<'_>, op: &op::Commit) -> Result<Change> {
    let instance = call.instances().find(call.agent, op.open)?;
    let (mode, handle) = (instance.claim.mode, &instance.original);
    if !mode.commits() {
        return Err(Error::Invalid(format!("mode {mode} cannot commit; only WO and WX can")));
    }
    instance.check()?;
    checked::change(call, handle, Growth::SMALL, Durability::Stable, |transaction, scope, mut original| {
        let before = original.before();
        let published = publish(transaction, scope, &instance, &mut original)?;
        scope.quotas().check(transaction)?;
        published.iter().for_each(|object| call.instances().set_owner(*object, None));
        instance.entries.lock().committed(&published);
        Ok(scope.change(before, &original))
    })
    .await
}

/// Commits an instance as a step. The caller must close the instance if the transaction succeeds.
pub fn commit_in_set(call: Call<'_>, transaction: &mut Transaction<'_>, open: OpenId) -> Result<()> {
    let instance = call.instances().find(call.agent, open)?;
    instance.check()?;
    if !instance.claim.mode.commits() {
        return Ok(());
    }
    let (scope, mut original) = Scope::of_handle(call, transaction, &instance.original)?;
    scope.make_change(transaction, Growth::SMALL, |transaction, scope| {
        publish(transaction, scope, &instance, &mut original).map(drop)
    })
}

/// Makes the private version the original's own, and returns the objects that this has published.
fn publish(
    transaction: &mut Transaction<'_>,
    scope: &Scope<'_>,
    instance: &Arc<Instance>,
    original: &mut Inode,
) -> Result<BTreeSet<ObjectId>> {
    instance.check()?;
    if original.is_directory() {
        return entries::commit(transaction, scope, instance, original);
    }
    let mut version = Inode::load(transaction, instance.id)?;
    files::take_content(transaction, scope, original, &version)?;
    original.modified = version.modified;
    original.save(transaction)?;
    version.private = Some(Private { writable: true, cost: Cost::Beyond(original.content_bytes()) });
    version.save(transaction).map(|()| BTreeSet::new())
}

pub async fn watch(call: Call<'_>, op: &op::Watch) -> Result<Option<Claim>> {
    let instance = call.instances().find(call.agent, op.open)?;
    if let Some(_permit) = call.start_waiting() {
        // After a timeout, the reply just says that nothing has changed.
        let _ = tokio::time::timeout(call.caller.timeout, instance.news(op.seen.as_ref())).await;
    }
    instance.check().map(|()| instance.wanted_by())
}

/// Needs no capability: an agent can only close what is its own, and must always be able to.
pub async fn close(call: Call<'_>, op: &op::Close) -> Result<()> {
    call.core.replication.feeds().close(call.agent, op.open);
    match call.instances().close(call.agent, op.open) {
        Some(instance) => Box::pin(instance.freed()).await,
        None => call.core.open.close(call.agent, op.open),
    }
    Ok(())
}
