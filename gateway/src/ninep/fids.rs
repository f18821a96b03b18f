//! The numbers by which a client refers to objects.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use foldhash::HashMap;
use helixfs_net::Allocation;
use helixfs_wire::op::{self, Opening};
use helixfs_wire::{Access, Caller, Error, Handle, Kind, Name, Node, OpenId, Operation};
use parking_lot::Mutex;
use rs9p::{NOFID, QId};
use tokio::sync::OwnedSemaphorePermit;

use super::appends::{ClientInode, Floor};
use super::channel::Channel;
use super::losses::Generation;
use super::open_flags::Appending;
use super::renames::WalkedEntry;
use super::reply::{Errno, Outcome, qid};
use crate::limits;

/// What all fids that descend from one Tattach, or from one member of a bundle, share.
pub struct Attachment {
    pub channel: Arc<Channel>,
    pub root: Handle,
    /// The root was reached from a bundle's folder.
    pub is_member: bool,
    pub caller: Caller,
}

impl Attachment {
    pub fn is_root(&self) -> bool {
        self.caller.identity.superuser
    }

    pub async fn close(&self, open: OpenId) {
        self.channel.close(&self.caller, open).await;
    }

    /// Afterwards the tracker knows of every loss that an answer so far has shown, and has room for more changes.
    pub async fn update_tracker(&self) -> Outcome<()> {
        let Self { channel, root, caller, .. } = self;
        let (is_full, is_resolved) = {
            let tracker = channel.tracker.lock();
            (!channel.has_room_for(&tracker), tracker.unresolved_epoch().is_none())
        };
        if is_full {
            Box::pin(channel.sync(caller, *root)).await?;
        } else if !is_resolved {
            Box::pin(channel.resolve_epoch(caller, *root)).await?;
        }
        Ok(())
    }
}

#[derive(Clone)]
pub struct Fid {
    pub attachment: Arc<Attachment>,
    pub handle: Handle,
    pub kind: Kind,
    pub inode: u64,
    /// The entry through which it was reached, which is what Tremove and Trename act on.
    pub entry: Option<Arc<WalkedEntry>>,
    /// A file has one.
    pub client_inode: Option<Arc<ClientInode>>,
    pub state: FidState,
}

#[derive(Clone)]
pub enum FidState {
    Idle,
    /// Idle, after its open was refused to learn the true flags.
    Refused,
    Open(Arc<Opened>),
    Xattr(Arc<Xattr>),
}

pub struct Opened {
    pub opening: Opening,
    pub syncs_writes: bool,
    pub appending: Mutex<Appending>,
    pub floor: Floor,
    /// Where the listing that is under way ends.
    pub last_cookie: Mutex<Option<u64>>,
    pub generation: Generation,
    pub may_hold_locks: AtomicBool,
}

impl Opened {
    /// Changes nothing unless it was unknown.
    pub fn settle_appending(&self, found: Appending) {
        let appending = &mut *self.appending.lock();
        if *appending == Appending::Unknown {
            *appending = found;
        }
    }
}

pub struct Xattr {
    pub transfer: XattrTransfer,
    pub _counted: (OwnedSemaphorePermit, Allocation),
}

pub enum XattrTransfer {
    Reading(Bytes),
    /// Stored when the fid is clunked.
    Writing {
        name: Vec<u8>,
        size: usize,
        flags: u32,
        value: Mutex<Vec<u8>>,
    },
}

impl Fid {
    pub fn new(attachment: Arc<Attachment>, node: &Node) -> Self {
        let (handle, kind, inode) = (node.handle, node.attributes.kind, node.attributes.inode);
        Self { attachment, handle, kind, inode, entry: None, client_inode: None, state: FidState::Idle }
    }

    /// The name under which it was reached.
    pub fn name(&self) -> Option<&Name> {
        self.entry.as_deref().map(WalkedEntry::name)
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.state, FidState::Idle | FidState::Refused)
    }

    /// Whether this is a member's root. Listing a bundle's folder looks at those, and must not wait for their volumes.
    pub fn is_member(&self) -> bool {
        self.attachment.is_member && self.handle == self.attachment.root
    }

    pub fn qid(&self) -> QId {
        qid(self.kind, self.inode)
    }

    pub fn opened(&self) -> Outcome<&Opened> {
        if let FidState::Open(opened) = &self.state { Ok(opened) } else { Err(Errno::BAD_FID) }
    }

    pub async fn ask<O: Operation + Clone>(&self, operation: O) -> Outcome<O::Output> {
        self.ask_as(&self.attachment.caller, operation).await
    }

    /// An opening that the volume has forgotten is made again, unless locks were lost with it.
    pub async fn ask_as<O: Operation + Clone>(&self, caller: &Caller, operation: O) -> Outcome<O::Output> {
        let channel = &self.attachment.channel;
        self.attachment.update_tracker().await?;
        loop {
            match (channel.ask(caller, operation.clone()).await, &self.state) {
                (Err(Error::Lapsed), FidState::Open(opened)) if !opened.may_hold_locks.load(Relaxed) => {
                    let (object, opening) = (self.handle, opened.opening);
                    let again = op::Open { object, opening, truncate: false, again: true };
                    Box::pin(channel.ask(caller, again)).await?;
                }
                (outcome, _) => return Ok(outcome?),
            }
        }
    }
}

/// Handlers work on a copy of a fid, so the lock is never held across a request.
pub struct Fids(Mutex<Table>);

struct Table {
    fids: HashMap<u32, Fid>,
    memory: Allocation,
}

fn bytes_of(fids: usize) -> usize {
    (fids - fids % limits::FID_BATCH) * limits::FID_BYTES
}

impl Fids {
    pub fn new(memory: Allocation) -> Self {
        Self(Mutex::new(Table { fids: HashMap::default(), memory }))
    }

    pub fn get(&self, number: u32) -> Outcome<Fid> {
        self.0.lock().fids.get(&number).cloned().ok_or(Errno::BAD_FID)
    }

    /// A fid that may still be opened, or walked somewhere else.
    pub fn get_idle(&self, number: u32) -> Outcome<Fid> {
        Some(self.get(number)?).filter(Fid::is_idle).ok_or(Errno::BAD_FID)
    }

    /// The fids that `matches` accepts, of those that are open as a shared mapping needs.
    pub fn mappable(&self, matches: impl Fn(&Fid) -> bool) -> Vec<Fid> {
        let is_mappable =
            |fid: &&Fid| fid.opened().is_ok_and(|it| it.opening.access == Access::READ | Access::WRITE);
        self.0.lock().fids.values().filter(is_mappable).filter(|fid| matches(fid)).cloned().collect()
    }

    pub fn add(&self, number: u32, fid: Fid) -> Outcome<()> {
        let Table { fids, memory } = &mut *self.0.lock();
        if fids.len() >= limits::FIDS || !memory.resize(bytes_of(fids.len() + 1)) {
            return Err(Errno::TOO_MANY_FIDS);
        }
        match fids.entry(number) {
            Entry::Vacant(vacancy) if number != NOFID => vacancy.insert(fid),
            _ => return Err(Errno::BAD_FID),
        };
        Ok(())
    }

    /// Fails if the fid has been clunked or opened meanwhile.
    pub fn replace_idle(&self, number: u32, fid: Fid) -> Outcome<()> {
        let fids = &mut self.0.lock().fids;
        *fids.get_mut(&number).filter(|old| old.is_idle()).ok_or(Errno::BAD_FID)? = fid;
        Ok(())
    }

    /// Stores the end of a walk, which may take the place of its start.
    pub fn put_walked(&self, from: u32, to: u32, fid: Fid) -> Outcome<()> {
        if from == to { self.replace_idle(to, fid) } else { self.add(to, fid) }
    }

    pub fn remove(&self, number: u32) -> Outcome<Fid> {
        let Table { fids, memory } = &mut *self.0.lock();
        let fid = fids.remove(&number).ok_or(Errno::BAD_FID)?;
        if fids.len() % limits::FID_BATCH == 0 && fids.len() < fids.capacity() / 4 {
            fids.shrink_to(limits::FID_BATCH.max(2 * fids.len()));
        }
        memory.shrink_to(bytes_of(fids.len()));
        Ok(fid)
    }
}
