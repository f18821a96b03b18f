//! The numbers by which a client refers to objects.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use foldhash::HashMap;
use helixfs_net::Allocation;
use helixfs_wire::op::{self, Opening};
use helixfs_wire::{Caller, Error, Handle, Kind, Node, OpenId, Operation};
use parking_lot::Mutex;
use rs9p::{NOFID, QId};
use tokio::sync::OwnedSemaphorePermit;

use super::channel::Channel;
use super::ledger::Era;
use super::renames::Reached;
use super::reply::{Errno, Outcome, qid};
use crate::limits;

/// What all fids that descend from one Tattach, or from one member of a bundle, share.
pub struct Attachment {
    pub channel: Arc<Channel>,
    pub root: Handle,
    /// It was reached from a bundle's folder.
    pub is_member: bool,
    pub caller: Caller,
}

impl Attachment {
    pub async fn close(&self, open: OpenId) {
        self.channel.close(&self.caller, open).await;
    }

    /// Afterwards the ledger knows of every loss that an answer so far has shown, and has room.
    pub async fn update_ledger(&self) -> Outcome<()> {
        let Self { channel, root, caller, .. } = self;
        let (is_full, is_settled) = {
            let ledger = channel.ledger.lock();
            (!channel.has_room_for(&ledger), ledger.unsettled().is_none())
        };
        if is_full {
            Box::pin(channel.sync(caller, *root)).await?;
        } else if !is_settled {
            Box::pin(channel.settle(caller, *root)).await?;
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
    pub entry: Option<Arc<Reached>>,
    pub usage: Usage,
}

#[derive(Clone)]
pub enum Usage {
    Idle,
    Open(Arc<Opened>),
    Xattr(Arc<Xattr>),
}

pub struct Opened {
    pub opening: Opening,
    pub syncs_writes: bool,
    pub era: Era,
    pub may_hold_locks: AtomicBool,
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
    pub fn new(attachment: Arc<Attachment>, node: &Node, entry: Option<Reached>) -> Self {
        let (kind, inode) = (node.attributes.kind, node.attributes.inode);
        Self { attachment, handle: node.handle, kind, inode, entry: entry.map(Arc::new), usage: Usage::Idle }
    }

    /// Listing a bundle's folder looks at these, and must not wait for their volumes.
    pub fn is_member(&self) -> bool {
        self.attachment.is_member && self.handle == self.attachment.root
    }

    pub fn qid(&self) -> QId {
        qid(self.kind, self.inode)
    }

    pub fn opened(&self) -> Outcome<&Opened> {
        if let Usage::Open(opened) = &self.usage { Ok(opened) } else { Err(Errno::BAD_FID) }
    }

    pub async fn ask<O: Operation + Clone>(&self, operation: O) -> Outcome<O::Output> {
        self.ask_as(&self.attachment.caller, operation).await
    }

    /// An opening that the volume has forgotten is made again, unless locks were lost with it.
    pub async fn ask_as<O: Operation + Clone>(&self, caller: &Caller, operation: O) -> Outcome<O::Output> {
        let channel = &self.attachment.channel;
        self.attachment.update_ledger().await?;
        loop {
            match (channel.ask(caller, operation.clone()).await, &self.usage) {
                (Err(Error::Lapsed), Usage::Open(opened)) if !opened.may_hold_locks.load(Relaxed) => {
                    let again = op::Open {
                        object: self.handle,
                        opening: opened.opening,
                        truncate: false,
                        again: true,
                    };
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
    room: Allocation,
}

fn bytes_of(fids: usize) -> usize {
    (fids - fids % limits::FID_BATCH) * limits::FID_BYTES
}

impl Fids {
    pub fn new(room: Allocation) -> Self {
        Self(Mutex::new(Table { fids: HashMap::default(), room }))
    }

    pub fn get(&self, number: u32) -> Outcome<Fid> {
        self.0.lock().fids.get(&number).cloned().ok_or(Errno::BAD_FID)
    }

    /// A fid that may still be opened, or walked somewhere else.
    pub fn get_idle(&self, number: u32) -> Outcome<Fid> {
        Some(self.get(number)?).filter(|fid| matches!(fid.usage, Usage::Idle)).ok_or(Errno::BAD_FID)
    }

    pub fn add(&self, number: u32, fid: Fid) -> Outcome<()> {
        let Table { fids, room } = &mut *self.0.lock();
        if fids.len() >= limits::FIDS || !room.resize(bytes_of(fids.len() + 1)) {
            return Err(Errno::TOO_MANY_FIDS);
        }
        let Entry::Vacant(vacancy) = fids.entry(number) else { return Err(Errno::BAD_FID) };
        if number == NOFID {
            return Err(Errno::BAD_FID);
        }
        vacancy.insert(fid);
        Ok(())
    }

    /// Fails if the fid has been clunked or opened meanwhile.
    pub fn replace_idle(&self, number: u32, fid: Fid) -> Outcome<()> {
        let fids = &mut self.0.lock().fids;
        *fids.get_mut(&number).filter(|old| matches!(old.usage, Usage::Idle)).ok_or(Errno::BAD_FID)? = fid;
        Ok(())
    }

    /// Stores the end of a walk, which may take the place of its start.
    pub fn put_walked(&self, from: u32, to: u32, fid: Fid) -> Outcome<()> {
        if from == to { self.replace_idle(to, fid) } else { self.add(to, fid) }
    }

    pub fn remove(&self, number: u32) -> Outcome<Fid> {
        let Table { fids, room } = &mut *self.0.lock();
        let fid = fids.remove(&number).ok_or(Errno::BAD_FID)?;
        if fids.len() % limits::FID_BATCH == 0 && fids.len() < fids.capacity() / 4 {
            fids.shrink_to(limits::FID_BATCH.max(2 * fids.len()));
        }
        room.shrink_to(bytes_of(fids.len()));
        Ok(fid)
    }
}
