//! Byte-range locks. The volume keeps them, so they hold between all clients.

use helixfs_protocol::{ByteLock, Error, LockKind, LockOwner, Span, op};
use rs9p::{LockFlag, LockStatus, LockType};

use super::fids::Fid;
use super::message::LockRange;
use super::reply::{Errno, Outcome, Reply};

const READ: u8 = LockType::RDLOCK.bits();
const WRITE: u8 = LockType::WRLOCK.bits();
const UNLOCK: u8 = LockType::UNLOCK.bits();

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

/// A blocking request waits here. Told that it is blocked, Linux would try again only after 30 s.
pub async fn lock(fid: &Fid, flags: u32, range: &LockRange) -> Outcome {
    let (file, open, lock) = (fid.handle, fid.opened()?.id, byte_lock(range)?);
    let outcome = if range.kind == UNLOCK {
        fid.ask(op::Unlock { file, owner: lock.owner, span: lock.span }).await.map(|()| None)
    } else {
        fid.ask(op::Lock { file, open, lock, wait: flags & LockFlag::BLOCK.bits() != 0 }).await
    };
    let status = match outcome {
        Ok(None) => LockStatus::SUCCESS,
        Ok(Some(_)) => LockStatus::BLOCKED,
        // The client turns this into ENOLCK.
        Err(errno) if errno == Error::too_many("locks").into() => LockStatus::ERROR,
        Err(errno) => return Err(errno),
    };
    Ok(Reply::new().put(status.bits()))
}

pub async fn test(fid: &Fid, range: &LockRange) -> Outcome {
    let found = match fid.ask(op::TestLock { file: fid.handle, lock: byte_lock(range)? }).await? {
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
