//! Requests that start and end the runs of a client with a lease, and that reclaim its openings.

use std::sync::Arc;
use std::time::Duration;

use helixfs_store::format::{Located, LockState, keys};
use helixfs_store::{Index, Transaction};
use helixfs_wire::limits::CLIENT_LEASE;
use helixfs_wire::op::{self, Durability, Request};
use helixfs_wire::{Attributes, Caller, Change, ClientRecordId, Error, Result, WriteEpoch};

use crate::agent::Core;
use crate::agent::handlers::fs::files;
use crate::agent::request::{Call, Growth, Scope};
use crate::fs::{Inode, usage_records};
use crate::open_state::{ClientLease, Hold};

/// The lease in whose name a request is made, if any. This also renews it.
pub fn of_request(core: &Core, caller: &Caller, request: &Request) -> Result<Option<Arc<ClientLease>>> {
    match (caller.client_record, request) {
        (None, _)
        | (_, Request::RegisterClient(_) | Request::ReleaseClient(_) | Request::ExpireClient(_)) => Ok(None),
        (_, Request::OpenInstance(_) | Request::CreateUnnamed(_) | Request::Begin(_)) => {
            Err(Error::invalid("that request cannot be made under a client lease"))
        }
        (Some(client), Request::Open(_) | Request::Reshape(_) | Request::Lock(_))
        | (Some(client @ ClientRecordId { reclaims: false, .. }), _) => {
            core.open.clients().renew(client).map(Some)
        }
        (Some(_), _) => Err(Error::invalid("only openings and locks are reclaimed")),
    }
}

fn client_of(call: Call<'_>) -> Result<ClientRecordId> {
    call.caller.client_record.ok_or_else(|| Error::invalid("that request needs a client lease"))
}

/// The handle's object need not be there, as it may be a removed file that is about to be reclaimed.
pub async fn register(call: Call<'_>, op: &op::RegisterClient) -> Result<()> {
    let (core, client, term) =
        (call.core, client_of(call)?, op.term.clamp(Duration::from_secs(1), CLIENT_LEASE));
    let scope =
        core.store.read(|index| Scope::enter(call, Scope::view_of_handle(call, index, &op.object)?))?;
    let lease = core.open.clients().register(client, scope.view.lineage.top_share(), term)?;
    if !client.reclaims {
        lease.end_waiting(call.opens());
    }
    // A mirror, or a volume that has failed, still lets files be opened for reading.
    if core.store.check_changeable().is_err() {
        return Ok(());
    }
    let put = |transaction: &mut Transaction<'_>, _| {
        transaction.put(keys::client_record(client.name), &(term.as_secs() as u32))
    };
    call.transact(|_| core.open.clients().renew(client), Growth::None, Durability::Soon, put).await
}

pub fn end_reclaim(call: Call<'_>) -> Result<()> {
    let client = client_of(call)?;
    call.core.open.clients().renew(client).map(|lease| lease.end_all_but(client.run, call.opens()))
}

pub fn renew(call: Call<'_>) -> Result<bool> {
    call.core.open.clients().renew(client_of(call)?).map(|lease| lease.take_loss())
}

pub fn expire(call: Call<'_>) -> Result<()> {
    call.core.open.clients().expire(client_of(call)?).map(|()| call.opens().lock_freed.notify_waiters())
}

pub fn release(call: Call<'_>) -> Result<()> {
    call.core.open.clients().release(client_of(call)?);
    call.core.maintenance.reclaimer().due.wake();
    Ok(())
}

/// Runs after a request has opened or locked a file, and makes that stable before the reply.
pub async fn secure(
    call: Call<'_>,
    lease: &ClientLease,
    (file, held): (Located, Option<LockState>),
) -> Result<()> {
    let run = client_of(call)?.run;
    if call.reclaims() {
        lease.note_reclaim();
    }
    let require_run = || {
        if lease.has_run(run) {
            return Ok(());
        }
        // The run ended while the request ran, and the sweep may have missed this opening.
        call.opens().close_runs(lease.agent, |other| other == Some(run));
        Err(Error::Lapsed)
    };
    let Some(least) = held.filter(|held| !lease.has_stable_lock_state(file, *held)) else {
        return require_run();
    };
    let put = |transaction: &mut Transaction<'_>, ()| lease.put_lock_state(transaction, file, least);
    match call.transact(|_| require_run(), Growth::None, Durability::Stable, put).await {
        // A mirror, or a volume that has failed, still lets readers lock. After its restart they learn that the lock is lost.
        Err(error) if error.is_fault() || error == Error::ReadOnly => Ok(()),
        stored => stored.map(|held| lease.note_stable(file, held)),
    }
}

pub fn reclaim(call: Call<'_>, op: &op::Open) -> Result<(WriteEpoch, Option<Change>, Attributes)> {
    let opens = call.opens();
    call.core.store.read(|index| {
        let scope = Scope::enter(call, Scope::view_of_handle(call, index, &op.object)?)?;
        let (index, view) = (&index.of(scope.view.tree()), scope.view.id);
        let file = index.tree.locate(op.object.object);
        let denies = !op.opening.deny.is_empty();
        let is_awaited = match denies {
            true => opens.grace.lock_state_of(file, call.agent) == Some(LockState::Reservation),
            false => opens.grace.awaits(call.agent),
        };
        let is_still_open = opens.has(call.agent, file, |through, access, _| {
            through == view && access.contains(op.opening.access)
        });
        if op.truncate || !(is_awaited || is_still_open) {
            return Err(Error::NotOpen);
        }
        let inode = match scope.find(index, file.id) {
            Err(Error::Stale) if is_awaited => removed_from_share(index, &scope, file)?,
            found => found?,
        };
        if !is_still_open {
            files::require_opening(&scope, &inode, op.opening.access, true)?;
        }
        scope.open(index, &inode, op.opening)?;
        if !scope.view.holds(index, &inode)? {
            opens.set_hold(view, file, Hold::Unlinked);
        }
        Ok((call.core.write_epoch, None, scope.attributes(&inode)))
    })
}

/// A file that has no name, and had its last one in the share.
fn removed_from_share(index: &Index<'_>, scope: &Scope<'_>, file: Located) -> Result<Inode> {
    let inode = Inode::find(index, file.id)?.filter(|inode| inode.private.is_none() && inode.names == 0);
    let inode = inode.filter(|inode| inode.file().is_ok()).ok_or(Error::Stale)?;
    let top = scope.find(index, scope.view.root())?;
    let was_inside = usage_records::counts_in(index, inode.account, top.id)?;
    if was_inside { inode.require_intact().map(|()| inode) } else { Err(Error::Stale) }
}

/// Needs no capability, as it allows nothing new.
pub fn reshape(call: Call<'_>, op: &op::Reshape) -> Result<()> {
    let opens = call.opens();
    let file = opens.opened_as(call.agent, &op.file).ok_or(Error::Lapsed)?;
    opens.reshape(call.agent, (op.file.view, file), op.opening, op.absorbed)?;
    op.absorbed.inspect(|absorbed| opens.close(call.agent, *absorbed));
    Ok(())
}

pub fn test_opening(call: Call<'_>, op: &op::TestOpening) -> Result<()> {
    call.opens().require_open(call.agent, &op.file, op.open)
}
