//! Byte-range locks. The volume keeps them, so they hold between all clients.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use embednfs_proto::NfsStat4;
use helixfs_wire::{ByteLock, ClientRecordId, Error, Holder, Kind, LockKind, LockOwner, Span, op};
use ring::digest::{SHA256, SHA256_OUTPUT_LEN, digest};

use super::{opens, states};
use crate::nfs4::exchange::Exchange;
use crate::nfs4::wire::{Outcome, StateId, fail, require};
use crate::rpc::xdr::{Decoder, Garbage};

const READ: u32 = 1;
const WRITE: u32 = 2;
const READ_OR_WAIT: u32 = 3;
const WRITE_OR_WAIT: u32 = 4;
const TO_THE_END: u64 = u64::MAX;

#[derive(Clone, Copy)]
pub struct Range {
    kind: LockKind,
    waits: bool,
    offset: u64,
    length: u64,
}

impl Range {
    pub fn decode(kind: u32, x: &mut Decoder) -> Result<Self, Garbage> {
        let (kind, waits) = match kind {
            READ | READ_OR_WAIT => (LockKind::Shared, kind == READ_OR_WAIT),
            WRITE | WRITE_OR_WAIT => (LockKind::Exclusive, kind == WRITE_OR_WAIT),
            _ => return Err(Garbage),
        };
        Ok(Self { kind, waits, offset: x.get()?, length: x.get()? })
    }

    fn held_by(self, owner: &[u8]) -> Outcome<ByteLock> {
        let last = match self.length {
            TO_THE_END => Some(u64::MAX),
            length => self.offset.checked_add(length).filter(|_| length > 0).map(|end| end - 1),
        };
        // A long owner is hashed, since others are shown it and the volume's table must stay small.
        let host = if owner.len() < SHA256_OUTPUT_LEN {
            owner.into()
        } else {
            digest(&SHA256, owner).as_ref().into()
        };
        let span = Span { first: self.offset, last: last.ok_or(NfsStat4::Inval)? };
        Ok(ByteLock { kind: self.kind, span, owner: LockOwner { process: 0, host } })
    }
}

pub struct Locking {
    range: Range,
    reclaims: bool,
    /// The state id of an opening if the owner is given, or else that of the owner's locks.
    state: StateId,
    owner: Option<Bytes>,
}

impl Locking {
    pub fn decode(x: &mut Decoder) -> Result<Self, Garbage> {
        let (kind, reclaims) = (x.get()?, x.get()?);
        let (range, is_new) = (Range::decode(kind, x)?, x.get::<bool>()?);
        if is_new {
            let _open_sequence = x.get::<u32>()?;
        }
        let (state, _lock_sequence) = (StateId::decode(x)?, x.get::<u32>()?);
        Ok(Self { range, reclaims, state, owner: is_new.then(|| opens::owner(x)).transpose()? })
    }
}

/// Fails with the lock that is in the way, if there is one. A native client's instance counts as a lock on all bytes.
fn require_free(x: &mut Exchange<'_>, answer: Result<Option<ByteLock>, Error>, reclaims: bool) -> Outcome {
    let (kind, Span { first, last }, owner) = match answer {
        Ok(None) => return Ok(()),
        Ok(Some(_)) if reclaims => return fail(NfsStat4::ReclaimConflict),
        Ok(Some(ByteLock { kind, span, owner })) => (kind, span, owner.host),
        // Told to wait, Linux would stop all of its mounts until the instance has ended.
        Err(Error::Busy(_)) if reclaims => return fail(NfsStat4::ReclaimConflict),
        Err(Error::Busy(claim)) if claim.holder != Holder::Mounts => {
            (LockKind::Exclusive, Span { first: 0, last: u64::MAX }, Vec::new())
        }
        Err(error) => return Err(opens::status_of(error, reclaims)),
    };
    let (length, unknown_client) = (if last == u64::MAX { TO_THE_END } else { last - first + 1 }, 0_u64);
    x.results.put(first).put(length).put(if kind == LockKind::Shared { READ } else { WRITE });
    x.results.put(unknown_client).opaque(&owner);
    fail(NfsStat4::Denied)
}

/// A blocking lock waits here for a moment. After that its client polls, less and less often.
pub async fn lock(x: &mut Exchange<'_>, Locking { range, reclaims, state, owner }: Locking) -> Outcome {
    let (client, file, state) = (x.client()?, x.file()?, Exchange::state(&x.current, state)?);
    opens::require_stage(&client, reclaims)?;
    let (open, owner, memory) = match owner {
        Some(owner) => (state, Arc::from(&owner[..]), Some(client.states.lock().reserve(&owner)?)),
        None => client.states.lock().locker(state, file).map(|(open, owner)| (open, owner, None))?,
    };
    let (lock, (opening, _)) = (range.held_by(&owner)?, client.states.lock().open(open, file)?);
    // Linux would let a process add to locks that it has lost, and fail only its writes to this file. By then a database
    // has written a journal, which would later be played back over the new content. Locking all of a file starts afresh.
    let has_lost = !reclaims && client.states.lock().take_loss(file, &owner);
    require(!has_lost || (range.offset, range.length) == (0, TO_THE_END), NfsStat4::Serverfault)?;
    let record = match client.record_at(file.volume) {
        Some(record) => ClientRecordId { reclaims, ..record },
        None if client.has_ended() => return fail(NfsStat4::Delay),
        None => return Err(states::note_failure(x, open, NfsStat4::AdminRevoked.into())),
    };
    if !range.waits {
        x.caller.timeout = Duration::ZERO;
    }
    let answer = opens::take(x, file, record, op::Lock { file, open: opening.id, lock }).await;
    if let Err(status) = require_free(x, answer, reclaims) {
        let is_lost = status.is(NfsStat4::ReclaimBad) || status.is(NfsStat4::ReclaimConflict);
        if let Some(memory) = memory.filter(|_| is_lost) {
            client.states.lock().note_lost(open, owner, memory);
        }
        return Err(states::note_failure(x, open, status));
    }
    let state = client.states.lock().note_locking(open, owner, true, memory)?;
    x.put_state(state);
    Ok(())
}

pub async fn test(x: &mut Exchange<'_>, range: Range, owner: &[u8]) -> Outcome {
    let (file, lock) = (x.file()?, range.held_by(owner)?);
    if let Some(kind) = x.current.and_then(|cursor| Some(cursor.attributes?.kind)) {
        let otherwise = if kind == Kind::Directory { NfsStat4::Isdir } else { NfsStat4::WrongType };
        require(kind == Kind::File, otherwise)?;
    }
    x.caller.timeout = Duration::ZERO;
    let answer = x.ask(file.volume, op::TestLock { file, lock }).await;
    require_free(x, answer, false)
}

pub async fn unlock(x: &mut Exchange<'_>, given: StateId, range: Range) -> Outcome {
    let (client, file, state) = (x.client()?, x.file()?, Exchange::state(&x.current, given)?);
    let (open, owner) = client.states.lock().locker(state, file)?;
    let lock = range.held_by(&owner)?;
    let holds_more =
        x.ask(file.volume, op::Unlock { file, owner: lock.owner, span: lock.span, open: None }).await?;
    let state = client.states.lock().note_locking(open, owner, holds_more, None)?;
    x.put_state(state);
    Ok(())
}
