//! Requests for byte-range locks.

use helixfs_store::format::{Located, LockState};
use helixfs_wire::{Access, ByteLock, Error, LockKind, Result, Rights, op};

use crate::agent::request::conflicts::{MOUNTS, require_unawaited};
use crate::agent::request::{Call, checked};
use crate::limits;
use crate::open_state::{Locks, OwnLocks, check_span};

/// Whether nobody can have had a conflicting lock since the client's earlier run had this one.
fn may_reclaim(call: Call<'_>, locks: &Locks, file: Located, wanted: &ByteLock) -> bool {
    call.opens().grace.lock_state_of(file, call.agent).is_some()
        || locks.of_agent(file, call.agent).any(|held| held.span.overlaps(wanted.span))
}

fn conflict(
    call: Call<'_>,
    locks: &Locks,
    (file, own): (Located, OwnLocks),
    wanted: &ByteLock,
) -> Option<ByteLock> {
    let mut conflicts = locks.conflicts(file, call.agent, own, wanted).peekable();
    let (_, lock) = *conflicts.peek()?;
    call.note_rivals(file, conflicts.map(|(holder, _)| holder));
    Some(lock.clone())
}

pub fn lock(call: Call<'_>, op: &op::Lock) -> Result<Option<ByteLock>> {
    check_span(op.lock.span)?;
    if op.lock.owner.host.len() > limits::LOCK_HOST_LENGTH {
        return Err(Error::NameTooLong);
    }
    checked::read(call, &op.file, |_, scope, file| {
        let rights = if op.lock.kind == LockKind::Exclusive { Rights::WRITE } else { Rights::empty() };
        scope.require_on(&file, rights)?;
        if !scope.opened_for(&file, op.open)?.intersects(Access::READ | Access::WRITE) {
            return Err(Error::NotOpen);
        }
        scope.act_as(&file, MOUNTS.mode)?;
        let file = file.located();
        let own_locks = match call.caller.client_record {
            None => OwnLocks::Sharing(op.open),
            Some(client) if client.reclaims => OwnLocks::Reclaimed,
            Some(_) => OwnLocks::Apart,
        };
        if !call.reclaims() {
            require_unawaited(call, file)?;
            // Only a file's first lock waits behind queued instances. A holder may need more locks to finish.
            if !call.opens().is_locked(file) {
                call.instances().admit_open(file, &MOUNTS, None)?;
            }
        }
        call.opens().with_locks_of((call.agent, op.open, file), |locks| {
            if call.reclaims() && !may_reclaim(call, locks, file, &op.lock) {
                return Err(Error::NotOpen);
            }
            if let Some(conflict) = conflict(call, locks, (file, own_locks), &op.lock) {
                return Ok(Some(conflict));
            }
            locks.take(file, (call.agent, op.open, scope.view.lineage.top_share()), op.lock.clone())?;
            call.note_taken(file, Some(LockState::Locks));
            if op.lock.kind == LockKind::Shared {
                // It may have taken the place of an exclusive one.
                call.opens().lock_freed.notify_waiters();
            }
            Ok(None)
        })
    })
}

/// Needs no capability: an agent can only give up locks of its own, and must always be able to.
pub fn unlock(call: Call<'_>, op: &op::Unlock) -> Result<bool> {
    check_span(op.span)?;
    op.open.map_or(Ok(()), |open| call.opens().require_open(call.agent, &op.file, open))?;
    let Some(file) = call.opens().opened_as(call.agent, &op.file) else { return Ok(false) };
    let holds_more = call.opens().with_locks(|locks| {
        locks.release(file, call.agent, &op.owner, op.span)?;
        let mut own = locks.of_agent(file, call.agent);
        Ok(own.any(|held| call.caller.client_record.is_none() || held.owner == op.owner))
    });
    call.opens().lock_freed.notify_waiters();
    holds_more
}

pub fn test(call: Call<'_>, op: &op::TestLock) -> Result<Option<ByteLock>> {
    check_span(op.lock.span)?;
    checked::read(call, &op.file, |_, scope, file| {
        scope.require_on(&file, Rights::empty())?;
        scope.act_as(&file, MOUNTS.mode)?;
        require_unawaited(call, file.located())?;
        Ok(call
            .opens()
            .with_locks(|locks| conflict(call, locks, (file.located(), OwnLocks::Apart), &op.lock)))
    })
}
