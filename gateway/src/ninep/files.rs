//! Requests that open fids, and those that need an open one.

use std::sync::Arc;

use bytes::Bytes;
use helixfs_wire::op::{self, Durability, IfExists, NewObject, Opening};
use helixfs_wire::{Access, Error, Kind, Settings, limits};

use super::fids::{Fid, FidState, Opened};
use super::message::Entry;
use super::reply::{Errno, HEADER, Outcome, READ_HEADER, Reply, qid, type_bits};
use super::session::Session;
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
    Opening::new(session.next_open(), access)
}

pub async fn open(session: &Session, number: u32, flags: u32) -> Outcome {
    let (fid, opening) = (session.fids.get_idle(number)?, opening(session, flags));
    if flags & DIRECTORY != 0 && fid.kind != Kind::Directory {
        return Err(Error::NotDirectory.into());
    }
    let request = op::Open { object: fid.handle, opening, truncate: flags & TRUNCATE != 0, again: false };
    close_if_in_doubt(&fid, opening, fid.ask(request).await).await?;
    finish_open(session, number, fid, opening, flags).await
}

pub async fn create(session: &Session, entry: Entry, flags: u32, mode: u32, gid: u32) -> Outcome {
    let (directory, opening) = (session.fids.get_idle(entry.directory)?, opening(session, flags));
    let what = NewObject::File(if flags & EXCLUSIVE == 0 { IfExists::Reuse } else { IfExists::Fail });
    let settings =
        Settings { mode: Some(mode), size: (flags & TRUNCATE != 0).then_some(0), ..Settings::default() };
    let made = names::create(session, &directory, &entry.name, what, settings, gid, Some(opening)).await;
    let fid = close_if_in_doubt(&directory, opening, made).await?;
    finish_open(session, entry.directory, fid, opening, flags).await
}

async fn close_if_in_doubt<T>(fid: &Fid, opening: Opening, outcome: Outcome<T>) -> Outcome<T> {
    if let Err(Errno::VOLUME_DOWN) = outcome {
        Box::pin(fid.attachment.close(opening.id)).await;
    }
    outcome
}

async fn finish_open(session: &Session, number: u32, mut fid: Fid, opening: Opening, flags: u32) -> Outcome {
    let (generation, syncs_writes) =
        (fid.attachment.channel.tracker.lock().generation(), flags & (SYNC | DATA_SYNC) != 0);
    fid.state =
        FidState::Open(Arc::new(Opened { opening, syncs_writes, generation, may_hold_locks: false.into() }));
    if let Err(lost_race) = session.fids.replace_idle(number, fid.clone()) {
        return clunk(&fid).await.and(Err(lost_race));
    }
    // Zero leaves the size of a transfer to msize.
    Ok(Reply::new().put(fid.qid()).put(0_u32))
}

pub async fn read(session: &Session, fid: &Fid, offset: u64, count: u32) -> Outcome {
    let length = count.min(session.msize - READ_HEADER);
    if let FidState::Xattr(xattr) = &fid.state {
        return xattrs::read(&xattr.transfer, offset, length);
    }
    let open = Some(fid.opened()?.opening.id);
    Ok(Reply::data(fid.ask(op::Read { file: fid.handle, offset, length, open }).await?.0))
}

/// The offset holds even under `O_APPEND`: a caching client writes whole pages back through the
/// appending fid, and putting those at the end would repeat data.
pub async fn write(fid: &Fid, offset: u64, mut data: Bytes) -> Outcome {
    data.truncate(limits::TRANSFER);
    let reply = Reply::new().put(data.len() as u32);
    if let FidState::Xattr(xattr) = &fid.state {
        return xattrs::write(&xattr.transfer, offset, &data).map(|()| reply);
    }
    let opened = fid.opened()?;
    let durability = if opened.syncs_writes { Durability::Stable } else { Durability::Soon };
    fid.ask(op::Write { file: fid.handle, offset, data, open: Some(opened.opening.id), durability }).await?;
    fid.attachment.update_tracker().await?;
    let has_lost = fid.attachment.channel.tracker.lock().has_lost_since(fid.inode, opened.generation);
    if has_lost { Err(Errno::IO) } else { Ok(reply) }
}

/// Fails on every fid that was open when the object lost a change, or else on the first fid to ask.
pub async fn sync(fid: &Fid) -> Outcome {
    let channel = &fid.attachment.channel;
    channel.sync(&fid.attachment.caller, fid.handle).await?;
    let mut tracker = channel.tracker.lock();
    let was_open = fid.opened().is_ok_and(|opened| tracker.has_lost_since(fid.inode, opened.generation));
    if was_open || tracker.take_unreported(fid.inode) { Err(Errno::IO) } else { Ok(Reply::new()) }
}

pub async fn list(session: &Session, fid: &Fid, after: u64, count: u32) -> Outcome {
    let room = count.min(session.msize - READ_HEADER) as usize;
    let (limit, open) = ((room / ENTRY_HEADER) as u32, Some(fid.opened()?.opening.id));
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

/// Finishes with a fid that has left the table.
pub async fn clunk(fid: &Fid) -> Outcome {
    match &fid.state {
        FidState::Idle => {}
        FidState::Open(opened) => fid.attachment.close(opened.opening.id).await,
        FidState::Xattr(xattr) => xattrs::finish(fid, &xattr.transfer).await?,
    }
    Ok(Reply::new())
}
