//! Requests for byte-range locks.

use std::pin::pin;

use helixfs_protocol::{Access, ByteLock, Error, LockKind, Result, Rights, Span, op};
use tokio::sync::Semaphore;

use super::Call;
use crate::limits;

/// Only so many requests of one agent wait, as each holds a place on its connection that the
/// unlock may need. The others are answered as if they had not asked to wait.
pub async fn lock(call: Call<'_>, op: op::Lock, waiters: &Semaphore) -> Result<Option<ByteLock>> {
    check_span(op.lock.span)?;
    if op.lock.owner.host.len() > limits::LOCK_HOST_LENGTH {
        return Err(Error::NameTooLong);
    }
    let waiter = waiters.try_acquire().ok().filter(|_| op.wait);
    loop {
        let mut freed = pin!(call.core.opens.lock_freed.notified());
        freed.as_mut().enable();
        match attempt(call, &op)? {
            Some(_) if waiter.is_some() => freed.await,
            outcome => return Ok(outcome),
        }
    }
}

fn attempt(call: Call<'_>, op: &op::Lock) -> Result<Option<ByteLock>> {
    call.read(&op.file, |_, scope, file| {
        scope.require_on(
            &file,
            if op.lock.kind == LockKind::Exclusive { Rights::WRITE } else { Rights::empty() },
        )?;
        if !scope.opened_for(&file, op.open)?.intersects(Access::READ | Access::WRITE) {
            return Err(Error::NotOpen);
        }
        call.core.opens.with_locks_of((call.agent, op.open, file.id), |locks| {
            if let Some(conflict) = locks.conflict(file.id, call.agent, Some(op.open), &op.lock) {
                return Ok(Some(conflict.clone()));
            }
            locks.take(file.id, call.agent, op.open, op.lock.clone())?;
            if op.lock.kind == LockKind::Shared {
                // It may have taken the place of an exclusive one.
                call.core.opens.lock_freed.notify_waiters();
            }
            Ok(None)
        })
    })
}

/// Needs no capability: an agent can only give up locks of its own, and must always be able to.
pub fn unlock(call: Call<'_>, op: &op::Unlock) -> Result<()> {
    check_span(op.span)?;
    call.core.opens.with_locks(|locks| locks.release(op.file.object, call.agent, &op.owner, op.span))?;
    call.core.opens.lock_freed.notify_waiters();
    Ok(())
}

pub fn test(call: Call<'_>, op: &op::TestLock) -> Result<Option<ByteLock>> {
    check_span(op.lock.span)?;
    call.read(&op.file, |_, scope, file| {
        scope.require_on(&file, Rights::empty())?;
        Ok(call.core.opens.with_locks(|locks| locks.conflict(file.id, call.agent, None, &op.lock).cloned()))
    })
}

fn check_span(span: Span) -> Result<()> {
    if span.first <= span.last { Ok(()) } else { Err(Error::invalid("a lock ends before it starts")) }
}
