//! Requests for byte-range locks.

use helixfs_protocol::{Access, ByteLock, Claim, Error, Holder, LockKind, Mode, Result, Rights, Span, op};

use super::Call;
use crate::format::Located;
use crate::limits;

/// What all mounts of a file hold together for as long as any of them has a lock on it. Without
/// locks they hold it only within each request.
pub const MOUNTS: Claim = Claim { mode: Mode::WriteOriginal, holder: Holder::Mounts, waiting: false };

/// Fails if mounts hold byte-range locks on a file.
pub fn require_unlocked(call: Call<'_>, file: Located) -> Result<()> {
    if call.core.opens.is_locked(file) { Err(Error::Busy(Box::new(MOUNTS))) } else { Ok(()) }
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
        // Only a first lock waits for its turn. A further one may be what lets the others go.
        if !call.core.opens.is_locked(file.located()) {
            call.core.instances.admit_open(file.located(), &MOUNTS, None)?;
        }
        call.core.opens.with_locks_of((call.agent, op.open, file.located()), |locks| {
            if let Some(conflict) = locks.conflict(file.located(), call.agent, Some(op.open), &op.lock) {
                return Ok(Some(conflict.clone()));
            }
            locks.take(
                file.located(),
                (call.agent, op.open, scope.view.lineage.top_share()),
                op.lock.clone(),
            )?;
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
        Ok(locks.openings_of(file).any(|(agent, _)| agent == call.agent))
    });
    call.core.opens.lock_freed.notify_waiters();
    holds_more
}

pub fn test(call: Call<'_>, op: &op::TestLock) -> Result<Option<ByteLock>> {
    check_span(op.lock.span)?;
    call.read(&op.file, |_, scope, file| {
        scope.require_on(&file, Rights::empty())?;
        Ok(call
            .core
            .opens
            .with_locks(|locks| locks.conflict(file.located(), call.agent, None, &op.lock).cloned()))
    })
}

fn check_span(span: Span) -> Result<()> {
    if span.first <= span.last { Ok(()) } else { Err(Error::invalid("a lock ends before it starts")) }
}
