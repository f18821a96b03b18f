//! Requests that open fids, and those that need an open one.

use std::sync::Arc;

use bytes::Bytes;
use helixfs_protocol::op::{self, Durability, IfExists, NewObject, Opening};
use helixfs_protocol::{Access, Error, Kind, Settings, limits};
use parking_lot::Mutex;

use super::fids::{Fid, Opened, Usage};
use super::message::Entry;
use super::reply::{Errno, HEADER, Outcome, READ_HEADER, Reply, qid, type_bits};
use super::session::{Session, clunk};
use super::{names, xattrs};

const ACCESS_MODE: u32 = 0o3;
const READ_ONLY: u32 = 0o0;
const WRITE_ONLY: u32 = 0o1;
const EXCLUSIVE: u32 = 0o200;
const TRUNCATE: u32 = 0o1000;
const DATA_SYNC: u32 = 0o10000;
const DIRECTORY: u32 = 0o200000;
const SYNC: u32 = 0o4000000;

/// A directory entry without its name: qid, offset, type and the name's length.
const ENTRY_HEADER: usize = 13 + 8 + 1 + 2;

fn opening(session: &Session, flags: u32) -> Opening {
    let access = match flags & ACCESS_MODE {
        READ_ONLY => Access::READ,
        WRITE_ONLY => Access::WRITE,
        _ => Access::READ | Access::WRITE,
    };
    Opening { id: session.next_open(), access }
}

pub async fn open(session: &Session, number: u32, flags: u32) -> Outcome {
    let (fid, opening) = (session.fids.get_idle(number)?, opening(session, flags));
    if flags & DIRECTORY != 0 && fid.kind != Kind::Directory {
        return Err(Error::NotDirectory.into());
    }
    fid.ask(op::Open { object: fid.handle, opening, truncate: flags & TRUNCATE != 0 }).await?;
    record_opening(session, number, fid, opening, flags).await
}

pub async fn create(session: &Session, entry: Entry, flags: u32, mode: u32, gid: u32) -> Outcome {
    let (directory, opening) = (session.fids.get_idle(entry.directory)?, opening(session, flags));
    let what = NewObject::File(if flags & EXCLUSIVE == 0 { IfExists::Reuse } else { IfExists::Fail });
    let settings =
        Settings { mode: Some(mode), size: (flags & TRUNCATE != 0).then_some(0), ..Settings::default() };
    let fid = names::create(session, &directory, &entry.name, what, settings, gid, Some(opening)).await?;
    record_opening(session, entry.directory, fid, opening, flags).await
}

async fn record_opening(
    session: &Session,
    number: u32,
    mut fid: Fid,
    opening: Opening,
    flags: u32,
) -> Outcome {
    fid.usage = Usage::Open(Arc::new(Opened {
        id: opening.id,
        writes: opening.access.contains(Access::WRITE),

        syncs_writes: flags & (SYNC | DATA_SYNC) != 0,
        written: Mutex::new(None),
    }));
    if let Err(lost_race) = session.fids.replace_idle(number, fid.clone()) {
        return clunk(&fid).await.and(Err(lost_race));
    }
    // Zero leaves the size of a transfer to msize.
    Ok(Reply::new().put(fid.qid()).put(0_u32))
}

pub async fn read(session: &Session, fid: &Fid, offset: u64, count: u32) -> Outcome {
    let length = count.min(session.msize - READ_HEADER);
    if let Usage::Xattr(xattr) = &fid.usage {
        return xattrs::read(&xattr.transfer, offset, length);
    }
    let open = Some(fid.opened()?.id);
    Ok(Reply::data(fid.ask(op::Read { file: fid.handle, offset, length, open }).await?.0))
}

/// The offset holds even under `O_APPEND`: a caching client writes whole pages back through the
/// appending fid, and putting those at the end would repeat data.
pub async fn write(fid: &Fid, offset: u64, mut data: Bytes) -> Outcome {
    data.truncate(limits::TRANSFER);
    let reply = Reply::new().put(data.len() as u32);
    if let Usage::Xattr(xattr) = &fid.usage {
        return xattrs::write(&xattr.transfer, offset, &data).map(|()| reply);
    }
    let opened = fid.opened()?;
    let durability = if opened.syncs_writes { Durability::Stable } else { Durability::Soon };
    let (_, epoch) =
        fid.ask(op::Write { file: fid.handle, offset, data, open: Some(opened.id), durability }).await?;
    let earlier = opened.written.lock().replace(epoch);
    require_same_epoch(earlier, epoch).map(|()| reply)
}

pub async fn sync(fid: &Fid) -> Outcome {
    let earlier = fid.opened().ok().and_then(|opened| *opened.written.lock());
    let (_, epoch) = fid.ask(op::Sync { object: fid.handle }).await?;
    require_same_epoch(earlier, epoch).map(|()| Reply::new())
}

/// 9P cannot ask a client to send its writes again, so their possible loss must be an error.
fn require_same_epoch(earlier: Option<op::WriteEpoch>, now: op::WriteEpoch) -> Outcome<()> {
    if earlier.is_none_or(|earlier| earlier == now) { Ok(()) } else { Err(Errno::IO) }
}

pub async fn list(session: &Session, fid: &Fid, after: u64, count: u32) -> Outcome {
    let room = count.min(session.msize - READ_HEADER) as usize;
    let (limit, open) = ((room / ENTRY_HEADER) as u32, Some(fid.opened()?.id));
    let listing = fid.ask(op::List { directory: fid.handle, after, limit, with_nodes: false, open }).await?;
    let mut entries = Reply::new();
    for entry in &listing.entries {
        let name = entry.name.as_bytes();
        if entries.length() - HEADER + ENTRY_HEADER + name.len() > room {
            break;
        }
        entries =
            entries.put(qid(entry.kind, entry.inode)).put(entry.cookie).put(type_bits(entry.kind)).text(name);
    }
    // An empty reply would say that the directory has ended.
    if entries.length() == HEADER && !listing.entries.is_empty() {
        return Err(Errno::INVALID);
    }
    Ok(Reply::data(entries.into_fields()))
}
