//! Requests that open fids, and that end them.

use std::sync::Arc;

use helixfs_wire::op::{self, IfExists, NewObject, Opening};
use helixfs_wire::{Error, Kind, Settings};
use parking_lot::Mutex;

use super::fids::{Fid, FidState, Opened};
use super::message::Entry;
use super::open_flags::{Appending, OpenFlags};
use super::reply::{Errno, Outcome, Reply};
use super::session::Session;
use super::{appends, names, xattrs};

pub async fn open(session: &Session, number: u32, flags: OpenFlags) -> Outcome {
    let mut fid = session.fids.get_idle(number)?;
    if flags.has(OpenFlags::DIRECTORY) && fid.kind != Kind::Directory {
        return Err(Error::NotDirectory.into());
    }
    session.flag_finder.note_open(flags);
    let mapper = (fid.attachment.is_root() && session.flag_finder.may_be_for_mapping(flags))
        .then(|| session.fids.mappable(|open| open.handle == fid.handle).pop())
        .flatten();
    let appending = match (&mapper, fid.name(), &fid.client_inode) {
        // This one cannot be refused, though it may be Linux 6.12's first.
        (Some(_), ..) => Some(session.flag_finder.unasked(flags)),
        (None, Some(name), inode) if fid.kind == Kind::File => {
            let has_appended = inode.as_ref().is_some_and(|inode| inode.has_appender());
            session.flag_finder.of_open(flags, (name, fid.handle), has_appended)
        }
        _ => Some(Appending::No),
    };
    let Some(appending) = appending else {
        session.fids.replace_idle(number, Fid { state: FidState::Refused, ..fid })?;
        return Err(Error::Stale.into());
    };
    if let FidState::Refused = std::mem::replace(&mut fid.state, FidState::Idle) {
        session.fids.replace_idle(number, fid.clone())?;
    }
    let (opening, truncate) =
        (Opening::new(session.next_open(), flags.access()), flags.has(OpenFlags::TRUNCATE));
    let request = op::Open { object: fid.handle, opening, truncate, again: false };
    let mut opened = fid.ask(request.clone()).await;
    // An export does not let root into its users' files, but their mappings must work.
    if let (Err(Errno::ACCESS), Some(mapper)) = (&opened, mapper) {
        fid.attachment = mapper.attachment;
        opened = Box::pin(fid.ask(op::Open { again: true, ..request })).await;
    }
    let (.., attributes) = close_if_in_doubt(&fid, opening, opened).await?;
    finish_open(session, (number, fid), (opening, flags, appending), attributes.size).await
}

pub async fn create(session: &Session, entry: Entry, flags: OpenFlags, mode: u32, gid: u32) -> Outcome {
    let (directory, opening) =
        (session.fids.get_idle(entry.directory)?, Opening::new(session.next_open(), flags.access()));
    let what =
        NewObject::File(if flags.has(OpenFlags::EXCLUSIVE) { IfExists::Fail } else { IfExists::Reuse });
    let settings = Settings {
        mode: Some(mode),
        size: flags.has(OpenFlags::TRUNCATE).then_some(0),
        ..Settings::default()
    };
    let made = names::create(session, &directory, &entry.name, what, settings, gid, Some(opening)).await;
    let (fid, size) = close_if_in_doubt(&directory, opening, made).await?;
    finish_open(session, (entry.directory, fid), (opening, flags, session.flag_finder.of_create(flags)), size)
        .await
}

async fn close_if_in_doubt<T>(fid: &Fid, opening: Opening, outcome: Outcome<T>) -> Outcome<T> {
    if let Err(Errno::VOLUME_DOWN) = outcome {
        Box::pin(fid.attachment.close(opening.id)).await;
    }
    outcome
}

async fn finish_open(
    session: &Session,
    (number, mut fid): (u32, Fid),
    (opening, flags, appending): (Opening, OpenFlags, Appending),
    size: u64,
) -> Outcome {
    let inode = fid.client_inode.get_or_insert_default();
    if flags.has(OpenFlags::TRUNCATE) {
        inode.note_truncated(size);
    }
    let opened = Opened {
        opening,
        syncs_writes: flags.has(OpenFlags::SYNC),
        appending: Mutex::new(appending),
        floor: inode.note_open(size, appending),
        last_cookie: Mutex::default(),
        generation: fid.attachment.channel.tracker.lock().generation(),
        may_hold_locks: false.into(),
    };
    fid.state = FidState::Open(Arc::new(opened));
    if let Err(lost_race) = session.fids.replace_idle(number, fid.clone()) {
        return clunk(session, &fid).await.and(Err(lost_race));
    }
    Ok(Reply::new().put(fid.qid()).put(appends::io_unit(session.msize)))
}

/// Finishes with a fid that has left the table.
pub async fn clunk(session: &Session, fid: &Fid) -> Outcome {
    match &fid.state {
        FidState::Idle => {}
        FidState::Refused => {
            fid.name().into_iter().for_each(|name| session.flag_finder.expect_reopening(name, fid.handle))
        }
        FidState::Open(opened) => fid.attachment.close(opened.opening.id).await,
        FidState::Xattr(xattr) => xattrs::finish(fid, &xattr.transfer).await?,
    }
    Ok(Reply::new())
}
