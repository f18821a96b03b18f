//! Requests that add and remove names. None waits for the disk: in 9P, that is what fsync is for.

use std::sync::Arc;

use helixfs_wire::op::{self, Durability, Expect, IfExists, NewObject, Opening};
use helixfs_wire::{Device, Handle, Kind, Name, Settings};

use super::fids::Fid;
use super::message::Entry;
use super::reply::{Errno, Outcome, Reply, type_bits};
use super::session::Session;
use crate::backend::require_one_volume;

const REMOVE_DIRECTORY: u32 = 0x200;
const SOON: Durability = Durability::Soon;

/// A fid for a new object, and its size. Only here does 9P tell the user's group.
pub async fn create(
    session: &Session,
    directory: &Fid,
    name: &[u8],
    what: NewObject,
    settings: Settings,
    gid: u32,
    open: Option<Opening>,
) -> Outcome<(Fid, u64)> {
    let (attachment, parent, name) = (&directory.attachment, directory.handle, Name::new(name)?);
    let mut caller = attachment.caller.clone();
    if gid != u32::MAX {
        caller.identity.owner.gid = gid;
    }
    let request =
        op::Create { directory: parent, name: name.clone(), what, settings, open, durability: SOON };
    let (node, _) = directory.ask_as(&caller, request).await?;
    Ok((session.fid_at(Arc::clone(attachment), (parent, name), &node), node.attributes.size))
}

pub async fn make(session: &Session, entry: Entry, what: NewObject, mode: u32, gid: u32) -> Outcome {
    let settings = Settings { mode: Some(mode), ..Settings::default() };
    let (made, _) =
        create(session, &session.fids.get(entry.directory)?, &entry.name, what, settings, gid, None).await?;
    Ok(Reply::new().put(made.qid()))
}

pub fn node_of_mode(mode: u32, major: u32, minor: u32) -> Outcome<NewObject> {
    let device = Device { major, minor };
    let nodes = [
        (0, NewObject::File(IfExists::Fail)),
        (type_bits(Kind::File), NewObject::File(IfExists::Fail)),
        (type_bits(Kind::Fifo), NewObject::Fifo),
        (type_bits(Kind::Socket), NewObject::Socket),
        (type_bits(Kind::CharacterDevice), NewObject::CharacterDevice(device)),
        (type_bits(Kind::BlockDevice), NewObject::BlockDevice(device)),
    ];
    let found = nodes.into_iter().find(|(bits, _)| u32::from(*bits) == mode >> 12 & 0o17);
    found.map(|(_, node)| node).ok_or(Errno::INVALID)
}

fn resolve(session: &Session, entry: &Entry) -> Outcome<(Fid, Name)> {
    Ok((session.fids.get(entry.directory)?, Name::new(&entry.name)?))
}

/// The entry through which a fid was reached. The root of a mount has none.
fn own_entry(session: &Session, fid: &Fid) -> Outcome<(Handle, Name)> {
    fid.entry.as_deref().map(|walked| session.renames.current(walked)).ok_or(Errno::BUSY)
}

pub async fn link(session: &Session, fid: &Fid, entry: Entry) -> Outcome {
    let (directory, name) = resolve(session, &entry)?;
    require_one_volume(fid.handle, directory.handle)?;
    let request = op::Link { object: fid.handle, directory: directory.handle, name, durability: SOON };
    directory.ask(request).await?;
    Ok(Reply::new())
}

pub async fn rename(session: &Session, fid: &Fid, to: Entry) -> Outcome {
    move_entry(session, own_entry(session, fid)?, &to, Expect::Object(fid.handle.object)).await
}

pub async fn rename_at(session: &Session, from: Entry, to: Entry) -> Outcome {
    let (directory, name) = resolve(session, &from)?;
    move_entry(session, (directory.handle, name), &to, Expect::Anything).await
}

async fn move_entry(session: &Session, old: (Handle, Name), to: &Entry, expect: Expect) -> Outcome {
    let (directory, name) = resolve(session, to)?;
    let ((from, from_name), to) = (old.clone(), directory.handle);
    require_one_volume(from, to)?;
    let request = op::Rename { from, from_name, to, to_name: name.clone(), expect, durability: SOON };
    directory.ask(request).await?;
    session.renames.record(old, (to, name));
    Ok(Reply::new())
}

pub async fn remove(session: &Session, fid: &Fid) -> Outcome<()> {
    let ((directory, name), expect) = (own_entry(session, fid)?, Expect::Object(fid.handle.object));
    fid.ask(op::Remove { directory, name, expect, durability: SOON }).await.map(drop)
}

pub async fn unlink_at(session: &Session, entry: Entry, flags: u32) -> Outcome {
    let (directory, name) = resolve(session, &entry)?;
    let expect = if flags & REMOVE_DIRECTORY == 0 { Expect::NotDirectory } else { Expect::Directory };
    directory.ask(op::Remove { directory: directory.handle, name, expect, durability: SOON }).await?;
    Ok(Reply::new())
}
