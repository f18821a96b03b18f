//! Operations on a file's content.

use bytes::Bytes;
use embednfs_proto::{FILE_SYNC4, NfsStat4, UNSTABLE4};
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::op::{self, Durability};
use helixfs_wire::{Handle, Operation, Span};

use super::{NAMESPACE, states};
use crate::nfs4::exchange::Exchange;
use crate::nfs4::wire::{ByteRange, Outcome, StateId, Status, require};

const DATA: u32 = 0;
const HOLE: u32 = 1;
/// The flag and the length before what has been read.
const READ_HEAD: usize = 8;

/// Makes a request that moves so many bytes through a state id.
async fn ask<O: Operation>(
    x: &mut Exchange<'_>,
    (file, state): (Handle, StateId),
    bytes: usize,
    request: O,
) -> Outcome<O::Output> {
    match x.transfer(file.volume, bytes, request).await {
        Err(status) => Err(Box::pin(x.explain(states::note_failure(x, state, status))).await),
        done => done,
    }
}

pub async fn read(x: &mut Exchange<'_>, ByteRange { state, offset, length }: ByteRange) -> Outcome {
    let (file, open) = x.opening(state)?;
    // A short read is better than none.
    let length = (length as usize).min(TRANSFER).min((x.room.saturating_sub(READ_HEAD) / 4 * 4).max(4));
    let (data, attributes) =
        ask(x, (file, state), length, op::Read { file, offset, length: length as u32, open }).await?;
    x.learn(attributes);
    x.results.put(offset.saturating_add(data.len() as u64) >= attributes.size);
    if x.is_last && !x.is_cached {
        x.results.payload(data);
    } else {
        x.results.opaque(&data);
    }
    Ok(())
}

pub async fn write(
    x: &mut Exchange<'_>,
    state: StateId,
    offset: u64,
    stability: u32,
    mut data: Bytes,
) -> Outcome {
    let (file, open) = x.opening(state)?;
    data.truncate(TRANSFER);
    let (durability, committed) =
        if stability == UNSTABLE4 { (Durability::Soon, UNSTABLE4) } else { (Durability::Stable, FILE_SYNC4) };
    let count = data.len();
    let change = ask(x, (file, state), count, op::Write { file, offset, data, open, durability }).await?;
    x.learn_of_change(change.after);
    x.results.words([count as u32, committed]).put(change.stamp.epoch.0);
    Ok(())
}

pub async fn commit(x: &mut Exchange<'_>, offset: u64, length: u32) -> Outcome {
    let object = x.file()?;
    require(offset.checked_add(length.into()).is_some(), NfsStat4::Inval)?;
    let (attributes, epoch) = x.ask(object.volume, op::Sync { object }).await?;
    x.learn(attributes);
    x.results.put(epoch.0);
    Ok(())
}

pub async fn seek(x: &mut Exchange<'_>, state: StateId, offset: u64, what: u32) -> Outcome {
    let (file, open) = x.opening(state)?;
    let (found, is_end) = match what {
        DATA => (ask(x, (file, state), 0, op::FindData { file, offset, open }).await?, false),
        HOLE => {
            let (found, size) = ask(x, (file, state), 0, op::FindHole { file, offset, open }).await?;
            ((offset < size).then_some(found), found == size)
        }
        _ => return Err(Status::UNION_NOT_SUPPORTED),
    };
    x.results.put(is_end).put(found.ok_or(NfsStat4::Nxio)?);
    Ok(())
}

fn span(ByteRange { offset, length, .. }: ByteRange) -> Outcome<Span> {
    let last = length.checked_sub(1).and_then(|rest| offset.checked_add(rest));
    Ok(Span { first: offset, last: last.ok_or(NfsStat4::Inval)? })
}

pub async fn allocate(x: &mut Exchange<'_>, range: ByteRange) -> Outcome {
    let (file, open) = x.opening(range.state)?;
    let request = op::Allocate { file, span: span(range)?, open, durability: NAMESPACE };
    ask(x, (file, range.state), 0, request).await.map(|change| x.learn_of_change(change.after))
}

pub async fn deallocate(x: &mut Exchange<'_>, range: ByteRange) -> Outcome {
    let (file, open) = x.opening(range.state)?;
    let request = op::Deallocate { file, span: span(range)?, open, durability: Durability::Stable };
    ask(x, (file, range.state), 0, request).await.map(|change| x.learn_of_change(change.after))
}
