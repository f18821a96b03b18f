//! Requests for byte-range locks.

use helixfs_store::format::{Located, LockState};
use helixfs_wire::{Access, ByteLock, Claim, Error, Holder, LockKind, Mode, Result, Rights, Span, op};

use super::Call;
use crate::limits;
use crate::opens::locks::{Kin, Locks};

/// What all mounts of a file hold together for as long as any of them has a lock on it. Without
/// locks they hold it only within each request.
pub const MOUNTS: Claim =
    Claim { mode: Mode::WriteOriginal, holder: Holder::Mounts, waiting: false, non_exhaustive: () };

pub fn busy_if(is_held_by_mounts: bool) -> Result<()> {
    if is_held_by_mounts { Err(Error::Busy(Box::new(MOUNTS))) } else { Ok(()) }
}

/// Fails if mounts hold byte-range locks on a file.
pub fn require_unlocked(call: Call<'_>, file: Located) -> Result<()> {
    require_unawaited(call, file).and_then(|()| busy_if(call.core.opens.is_locked(file)))
}

/// Fails if another tenant may yet reclaim a lock on a file.
fn require_unawaited(call: Call<'_>, file: Located) -> Result<()> {
    busy_if(call.core.opens.grace.awaits_others(file, call.agent, LockState::Locks))
}

/// Whether nobody can have had a conflicting lock since the tenant's earlier run had this one.
fn may_reclaim(call: Call<'_>, locks: &Locks, file: Located, wanted: &ByteLock) -> bool {
    call.core.opens.grace.lock_state_of(file, call.agent).is_some()
        || locks.of_agent(file, call.agent).any(|held| held.span.overlaps(wanted.span))
}

pub fn lock(call: Call<'_>, op: &op::Lock) -> Result<Option<ByteLock>> {
    check_span(op.lock.span)?;
    if op.lock.owner.host.len() > limits::LOCK_HOST_LENGTH {
        return Err(Error::NameTooLong);
    }
    call.read(&op.file, |_, scope, file| {
        scope.require_on(
            &file,
            if op.lock.kind == LockKind::Exclusive { Rights::WRITE } else { Rights::empty() },
        )?;
        if !scope.opened_for(&file, op.open)?.intersects(Access::READ | Access::WRITE) {
            return Err(Error::NotOpen);
        }
        scope.act_as(&file, MOUNTS.mode)?;
        let kin = match call.caller.tenant {
            None => Kin::Sharing(op.open),
            Some(tenant) if tenant.reclaims => Kin::Reclaimed,
            Some(_) => Kin::Apart,
        };
        if !call.reclaims() {
            require_unawaited(call, file.located())?;
            // Only a first lock waits for its turn. A further one may be what lets the others go.
            if !call.core.opens.is_locked(file.located()) {
                call.core.instances.admit_open(file.located(), &MOUNTS, None)?;
            }
        }
        call.core.opens.with_locks_of((call.agent, op.open, file.located()), |locks| {
            if call.reclaims() && !may_reclaim(call, locks, file.located(), &op.lock) {
                return Err(Error::NotOpen);
            }
            if let Some(conflict) = locks.conflict(file.located(), call.agent, kin, &op.lock) {
                return Ok(Some(conflict.clone()));
            }
            locks.take(
                file.located(),
                (call.agent, op.open, scope.view.lineage.top_share()),
                op.lock.clone(),
            )?;
            call.note_taken(file.located(), Some(LockState::Locks));
            if op.lock.kind == LockKind::Shared {
                // It may have taken the place of an exclusive one.
                call.core.opens.lock_freed.notify_waiters();
            }
            Ok(None)
        })
    })
}

/// Needs no capability: an agent can only give up locks of its own, and must always be able to.
pub fn unlock(call: Call<'_>, op: &op::Unlock) -> Result<bool> {
    check_span(op.span)?;
    let Some(file) = call.core.opens.opened_as(call.agent, &op.file) else { return Ok(false) };
    let holds_more = call.core.opens.with_locks(|locks| {
        locks.release(file, call.agent, &op.owner, op.span)?;
        Ok(locks
            .of_agent(file, call.agent)
            .any(|held| call.caller.tenant.is_none() || held.owner == op.owner))
    });
    call.core.opens.lock_freed.notify_waiters();
    holds_more
}

pub fn test(call: Call<'_>, op: &op::TestLock) -> Result<Option<ByteLock>> {
    check_span(op.lock.span)?;
    call.read(&op.file, |_, scope, file| {
        scope.require_on(&file, Rights::empty())?;
        require_unawaited(call, file.located())?;
        Ok(call
            .core
            .opens
            .with_locks(|locks| locks.conflict(file.located(), call.agent, Kin::Apart, &op.lock).cloned()))
    })
}

pub fn check_span(span: Span) -> Result<()> {
    if span.first <= span.last { Ok(()) } else { Err(Error::invalid("a range ends before it starts")) }
}
