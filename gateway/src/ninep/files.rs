//! Requests that need an open fid.

use bytes::Bytes;
use helixfs_wire::limits;
use helixfs_wire::op::{self, Durability};

use super::fids::{Fid, FidState};
use super::open_flags::Appending;
use super::reply::{Errno, HEADER, Outcome, READ_HEADER, Reply, qid, type_bits};
use super::session::Session;
use super::xattrs;

/// A directory entry without its name: qid, offset, type and the name's length.
const ENTRY_HEADER: usize = 13 + 8 + 1 + 2;

pub async fn read(session: &Session, fid: &Fid, offset: u64, count: u32) -> Outcome {
    let length = count.min(session.msize - READ_HEADER);
    if let FidState::Xattr(xattr) = &fid.state {
        return xattrs::read(&xattr.transfer, offset, length);
    }
    let opened = fid.opened()?;
    // Linux hides the flag only of a file that its program cannot read.
    opened.settle_appending(Appending::No);
    fid.client_inode.iter().for_each(|inode| inode.note_read(offset));
    Ok(Reply::data(
        fid.ask(op::Read { file: fid.handle, offset, length, open: Some(opened.opening.id) }).await?.0,
    ))
}

pub async fn write(session: &Session, fid: &Fid, offset: u64, mut data: Bytes) -> Outcome {
    data.truncate(limits::TRANSFER);
    let (reply, length) = (Reply::new().put(data.len() as u32), data.len() as u64);
    if let FidState::Xattr(xattr) = &fid.state {
        return xattrs::write(&xattr.transfer, offset, &data).map(|()| reply);
    }
    let (opened, inode) = (fid.opened()?, fid.client_inode.as_deref().ok_or(Errno::BAD_FID)?);
    let durability = if opened.syncs_writes { Durability::Stable } else { Durability::Soon };
    let (file, open, end, appending) =
        (fid.handle, opened.opening.id, offset.saturating_add(length), *opened.appending.lock());
    inode.note_request();
    let may_append = appending != Appending::No && inode.is_at_end(&opened.floor, offset, length);
    if may_append {
        let offset = (appending == Appending::Unknown && !inode.has_appender()).then_some(offset);
        let change = fid.ask(op::Append { file, data, open, offset, durability }).await?;
        if change
            .before
            .is_some_and(|before| Some(before.size) != offset && before.size + length == change.after.size)
        {
            opened.settle_appending(Appending::Yes);
        }
    } else {
        fid.ask(op::Write { file, offset, data, open: Some(open), durability }).await?;
    }
    inode.note_written(&opened.floor, end, may_append, &session.peer);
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
    let opened = fid.opened()?;
    let (limit, open) = ((room / ENTRY_HEADER) as u32, Some(opened.opening.id));
    let listing = fid.ask(op::List { directory: fid.handle, after, limit, with_nodes: false, open }).await?;
    let listing = listing.up_to(opened.last_cookie.lock().filter(|last| (1..=*last).contains(&after)));
    *opened.last_cookie.lock() = listing.last_cookie;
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
