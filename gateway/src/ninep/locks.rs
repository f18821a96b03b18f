//! Byte-range locks. The volume keeps them, so they hold between all clients.
//!
//! A lock ends when the fid that took it is clunked, as Linux sends `flock`'s final unlock under whichever process
//! closes the file last.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use helixfs_wire::{ByteLock, Caller, Error, LockKind, LockOwner, Span, op};
use rs9p::{LockFlag, LockStatus, LockType};

use super::fids::Fid;
use super::flush::pause;
use super::message::LockRange;
use super::reply::{Errno, Outcome, Reply};
use super::session::Session;

const READ: u8 = LockType::RDLOCK.bits();
const WRITE: u8 = LockType::WRLOCK.bits();
const UNLOCK: u8 = LockType::UNLOCK.bits();
const WHOLE_FILE: Span = Span { first: 0, last: u64::MAX };

/// An unlock counts as exclusive, since that is what Linux sends when it tests for any lock.
fn byte_lock(range: &LockRange) -> Outcome<ByteLock> {
    let kind = match range.kind {
        READ => LockKind::Shared,
        WRITE | UNLOCK => LockKind::Exclusive,
        _ => return Err(Errno::INVALID),
    };
    let last = range.length.checked_sub(1).map_or(u64::MAX, |rest| range.start.saturating_add(rest));
    let owner = LockOwner { process: range.process, host: range.host.to_vec() };
    Ok(ByteLock { kind, span: Span { first: range.start, last }, owner })
}

/// A blocking request waits here, where Tflush can cancel it. Told that it is blocked, Linux would poll every 30 s.
pub async fn lock(session: &Session, fid: &Fid, flags: u32, range: &LockRange) -> Outcome {
    let (file, opened, lock) = (fid.handle, fid.opened()?, byte_lock(range)?);
    let status = |status: LockStatus| Ok(Reply::new().put(status.bits()));
    if range.kind == UNLOCK {
        // After its locks were lost, a process must not go on under the rest of them.
        let open = (lock.span != WHOLE_FILE).then_some(opened.opening.id);
        return match fid.ask(op::Unlock { file, owner: lock.owner, span: lock.span, open }).await {
            Ok(holds_more) => {
                opened.may_hold_locks.fetch_and(holds_more, Relaxed);
                status(LockStatus::SUCCESS)
            }
            Err(errno) => refusal(errno),
        };
    }
    let waiter = session.lock_waiters.try_acquire().ok().filter(|_| flags & LockFlag::BLOCK.bits() != 0);
    let timeout = if waiter.is_some() { fid.attachment.caller.timeout } else { Duration::ZERO };
    let caller = Caller { timeout, ..fid.attachment.caller.clone() };
    loop {
        match fid.ask_as(&caller, op::Lock { file, open: opened.opening.id, lock: lock.clone() }).await {
            Ok(None) => {
                opened.may_hold_locks.store(true, Relaxed);
                return status(LockStatus::SUCCESS);
            }
            Ok(Some(_)) | Err(Errno::LOCKED) if waiter.is_none() => return status(LockStatus::BLOCKED),
            Ok(Some(_)) if pause().await => {}
            Ok(Some(_)) => return Err(Errno::LOCKED),
            Err(errno) => return refusal(errno),
        }
    }
}

/// The client turns a lock's error status into ENOLCK.
fn refusal(errno: Errno) -> Outcome {
    let is_full = errno == Error::too_many("locks").into();
    if is_full { Ok(Reply::new().put(LockStatus::ERROR.bits())) } else { Err(errno) }
}

pub async fn test(fid: &Fid, range: &LockRange) -> Outcome {
    let caller = Caller { timeout: Duration::ZERO, ..fid.attachment.caller.clone() };
    let conflict = match fid.ask_as(&caller, op::TestLock { file: fid.handle, lock: byte_lock(range)? }).await
    {
        // An instance counts as a lock on all bytes.
        Err(Errno::LOCKED) => Some(ByteLock {
            kind: LockKind::Exclusive,
            span: WHOLE_FILE,
            owner: LockOwner { process: 0, host: Vec::new() },
        }),
        conflict => conflict?,
    };
    let found = match conflict {
        None => LockRange { kind: UNLOCK, ..range.clone() },
        Some(ByteLock { kind, span, owner }) => LockRange {
            kind: if kind == LockKind::Shared { READ } else { WRITE },
            start: span.first,
            length: if span.last == u64::MAX { 0 } else { span.last - span.first + 1 },
            process: owner.process,
            host: owner.host.into(),
        },
    };
    Ok(Reply::new().put(found.kind).put(found.start).put(found.length).put(found.process).text(&found.host))
}
