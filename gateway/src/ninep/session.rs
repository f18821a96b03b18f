//! All that a client holds between one Tversion and the next.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use helixfs_net::Allocation;
use helixfs_net::meters::Protocol;
use helixfs_net::pipeline::Peer;
use helixfs_wire::limits::WAITERS_PER_AGENT;
use helixfs_wire::{Agent, Error, Handle, Kind, Name, Node, OpenId, VolumeId};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::appends::ClientInodes;
use super::channel::Channel;
use super::fids::{Attachment, Fid, Fids};
use super::open_flags::FlagFinder;
use super::renames::Renames;
use super::reply::{Errno, Outcome};
use crate::backend::Backend;
use crate::limits;
use crate::tickets::Redeemed;

pub struct Session {
    pub msize: u32,
    pub fids: Fids,
    pub renames: Renames,
    pub flag_finder: FlagFinder,
    pub redeemed: Redeemed,
    pub client_inodes: ClientInodes,
    pub xattr_fids: Arc<Semaphore>,
    /// Bounds the locks that wait, since each takes one of the connection's requests in flight, and the unlock needs
    /// one.
    pub lock_waiters: Semaphore,
    pub backend: Backend,
    pub peer: Arc<Peer>,
    channels: Mutex<HashMap<VolumeId, Arc<Channel>>>,
    last_open: AtomicU64,
}

impl Session {
    pub fn new(backend: Backend, peer: Arc<Peer>, msize: u32) -> Self {
        Self {
            msize,
            fids: Fids::new(peer.table_allocation()),
            renames: Renames::new(peer.table_allocation()),
            flag_finder: FlagFinder::default(),
            redeemed: Redeemed::default(),
            client_inodes: ClientInodes::default(),
            xattr_fids: Arc::new(Semaphore::new(limits::XATTR_FIDS)),
            lock_waiters: Semaphore::new(WAITERS_PER_AGENT),
            backend,
            peer,
            channels: Mutex::default(),
            last_open: AtomicU64::new(0),
        }
    }

    pub fn next_open(&self) -> OpenId {
        OpenId(self.last_open.fetch_add(1, Relaxed))
    }

    /// A fid for what an entry leads to.
    pub fn fid_at(&self, attachment: Arc<Attachment>, (directory, name): (Handle, Name), node: &Node) -> Fid {
        let is_file = node.attributes.kind == Kind::File;
        let client_inode = is_file.then(|| self.client_inodes.of(node.handle, directory, &name));
        Fid {
            entry: Some(self.renames.walked(directory, name).into()),
            client_inode,
            ..Fid::new(attachment, node)
        }
    }

    /// Allocates memory for something that the session keeps, if its source's fair share allows.
    pub fn allocate(&self, bytes: usize) -> Outcome<Allocation> {
        let mut memory = self.peer.table_allocation();
        if memory.resize(bytes) { Ok(memory) } else { Err(Errno::TOO_MANY_FIDS) }
    }

    pub fn existing_channel(&self, volume: VolumeId) -> Option<Arc<Channel>> {
        self.channels.lock().get(&volume).cloned()
    }

    /// The session's channel to a volume. `agent` is awaited only if it has none yet.
    pub async fn channel(
        &self,
        volume: VolumeId,
        agent: impl Future<Output = Result<Arc<dyn Agent>, Error>>,
    ) -> Outcome<Arc<Channel>> {
        let bytes = match self.channels.lock() {
            channels if channels.contains_key(&volume) => return Ok(Arc::clone(&channels[&volume])),
            channels if channels.len() >= limits::CHANNELS => return Err(Errno::TOO_MANY_FIDS),
            channels if channels.is_empty() => 0,
            _ => limits::CHANNEL_BYTES,
        };
        let memory = [self.allocate(bytes)?, self.peer.table_allocation()];
        let new = Arc::new(Channel::new(agent.await?, volume, Arc::clone(&self.backend.relay), memory)?);
        self.peer.note_use(volume, Protocol::NineP);
        Ok(Arc::clone(self.channels.lock().entry(volume).or_insert(new)))
    }
}
