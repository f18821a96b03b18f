//! All that a client holds between one Tversion and the next, and the requests that manage it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use helixfs_net::Allocation;
use helixfs_net::meters::Protocol;
use helixfs_net::pipeline::Peer;
use helixfs_wire::limits::WAITERS_PER_AGENT;
use helixfs_wire::{Agent, Caller, Error, Groups, Identity, Name, Node, OpenId, Owner, VolumeId, op};
use parking_lot::Mutex;
use rs9p::{NOFID, NONUNAME};
use tokio::sync::Semaphore;

use super::channel::Channel;
use super::fids::{Attachment, Fid, Fids, Usage};
use super::message::Request;
use super::renames::Renames;
use super::reply::{Errno, Outcome, Reply, qid};
use super::{attributes, files, locks, members, names, xattrs};
use crate::{Gateway, bundles, limits};

pub struct Session {
    pub msize: u32,
    pub fids: Fids,
    pub renames: Renames,
    pub xattr_fids: Arc<Semaphore>,
    /// Each lock that waits holds a place on the connection, which the unlock may need.
    pub lock_waiters: Semaphore,
    pub gateway: Gateway,
    peer: Arc<Peer>,
    channels: Mutex<HashMap<VolumeId, Arc<Channel>>>,
    last_open: AtomicU64,
}

impl Session {
    pub fn new(gateway: Gateway, peer: Arc<Peer>, msize: u32) -> Self {
        Self {
            msize,
            fids: Fids::new(peer.table_room()),
            renames: Renames::new(peer.table_room()),
            xattr_fids: Arc::new(Semaphore::new(limits::XATTR_FIDS)),
            lock_waiters: Semaphore::new(WAITERS_PER_AGENT),
            gateway,
            peer,
            channels: Mutex::default(),
            last_open: AtomicU64::new(0),
        }
    }

    pub fn next_open(&self) -> OpenId {
        OpenId(self.last_open.fetch_add(1, Relaxed))
    }

    /// Room for something that the session keeps, if its source has that left.
    pub fn room_for(&self, bytes: usize) -> Outcome<Allocation> {
        let mut room = self.peer.table_room();
        if room.resize(bytes) { Ok(room) } else { Err(Errno::TOO_MANY_FIDS) }
    }

    pub async fn run(&self, request: Request) -> Outcome {
        let fid = |number| self.fids.get(number);
        let reply = match request {
            // This is how clients are told that none is needed. The token is the credential.
            Request::Auth => Err(Errno::NO_ENTRY),
            Request::Attach { fid, auth_fid: NOFID, user, path, uid } => {
                Box::pin(self.attach(fid, &user, &path, uid)).await
            }
            Request::Attach { .. } => Err(Errno::BAD_FID),
            Request::Walk { fid, new_fid, names } => self.walk(fid, new_fid, &names).await,
            Request::Clunk { fid } => clunk(&self.fids.remove(fid)?).await,
            Request::StatFs { fid: number } => attributes::space(&fid(number)?).await,
            Request::GetAttr { fid: number } => attributes::get(&self.gateway, &fid(number)?).await,
            Request::SetAttr { fid: number, valid, values } => {
                attributes::set(&fid(number)?, valid, values).await
            }
            Request::ReadLink { fid: number } => attributes::read_link(&fid(number)?).await,
            Request::Open { fid, flags } => files::open(self, fid, flags).await,
            Request::Create { entry, flags, mode, gid } => files::create(self, entry, flags, mode, gid).await,
            Request::Read { fid: number, offset, count } => {
                files::read(self, &fid(number)?, offset, count).await
            }
            Request::Write { fid: number, offset, data } => files::write(&fid(number)?, offset, data).await,
            Request::ReadDir { fid: number, offset, count } => {
                files::list(self, &fid(number)?, offset, count).await
            }
            Request::Fsync { fid: number } => files::sync(&fid(number)?).await,
            Request::MkDir { entry, mode, gid } => {
                names::make(self, entry, op::NewObject::Directory, mode, gid).await
            }
            Request::Symlink { entry, target, gid } => {
                names::make(self, entry, op::NewObject::Symlink { target: target.to_vec() }, 0, gid).await
            }
            Request::MkNod { entry, mode, major, minor, gid } => {
                names::make(self, entry, names::node_of_mode(mode, major, minor)?, mode, gid).await
            }
            Request::Link { fid: number, entry } => names::link(self, &fid(number)?, entry).await,
            Request::Rename { fid: number, to } => names::rename(self, &fid(number)?, to).await,
            Request::RenameAt { from, to } => names::rename_at(self, from, to).await,
            Request::Remove { fid } => names::remove(self, &self.fids.remove(fid)?).await,
            Request::UnlinkAt { entry, flags } => names::unlink_at(self, entry, flags).await,
            Request::XattrWalk { fid, new_fid, name } => xattrs::walk(self, fid, new_fid, &name).await,
            Request::XattrCreate { fid, name, size, flags } => xattrs::create(self, fid, &name, size, flags),
            Request::Lock { fid: number, flags, range } => {
                locks::lock(self, &fid(number)?, flags, &range).await
            }
            Request::GetLock { fid: number, range } => locks::test(&fid(number)?, &range).await,
            Request::Unknown => Err(Error::Unsupported.into()),
        }?;
        if reply.length() <= self.msize as usize { Ok(reply) } else { Err(Errno::MESSAGE_SIZE) }
    }

    async fn attach(&self, number: u32, user: &[u8], path: &[u8], uid: u32) -> Outcome {
        let (mounter, attach) = self.gateway.paths.resolve(path, self.peer.address)?;
        let known = self.channels.lock().get(&attach.token.volume).cloned();
        // Linux attaches again for each user, and that must wait for a volume as any other request does.
        let again =
            OptionFuture::from(known.as_ref().map(|channel| channel.ask(&mounter, attach.clone()))).await;
        let root = match again {
            None | Some(Err(Error::Bundle)) => bundles::attach(&self.gateway, &mounter, attach).await?,
            Some(root) => root?,
        };
        // Only a token that works gets an agent of its own.
        let channel =
            self.channel(root.handle.volume, self.gateway.agents.server.agent(root.handle.volume)).await?;
        self.peer.welcome();
        let uid = match (uid, user) {
            (NONUNAME, b"root") => Owner::ROOT.uid,
            (NONUNAME, _) => Owner::NOBODY.uid,
            (uid, _) => uid,
        };
        let identity = Identity::user(Owner { uid, ..Owner::NOBODY }, Groups::CheckedByClient);
        let fid = Fid::new(
            Arc::new(Attachment {
                channel,
                root: root.handle,
                is_member: false,
                caller: Caller { identity, ..mounter },
            }),
            &root,
            None,
        );
        let reply = Reply::new().put(fid.qid());
        self.fids.add(number, fid).map(|()| reply)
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
        let room = [self.room_for(bytes)?, self.peer.table_room()];
        let new = Arc::new(Channel::new(agent.await?, volume, Arc::clone(&self.gateway.courier), room)?);
        self.peer.note_use(volume, Protocol::NineP);
        Ok(Arc::clone(self.channels.lock().entry(volume).or_insert(new)))
    }

    async fn walk(&self, from: u32, to: u32, names: &[Bytes]) -> Outcome {
        let path = names.iter().map(Name::new).collect::<Result<Vec<_>, _>>()?;
        let mut steps = Vec::new();
        match self.follow(self.fids.get(from)?, &path, &mut steps).await {
            Ok(end) => self.fids.put_walked(from, to, end)?,
            Err(cause) if steps.is_empty() || cause == Errno::VOLUME_DOWN => return Err(cause),
            // A walk that got partway succeeds with fewer qids, and makes no fid.
            Err(_) => {}
        }
        let qids = steps.iter().map(|node| qid(node.attributes.kind, node.attributes.inode));
        Ok(qids.fold(Reply::new().put(steps.len() as u16), Reply::put))
    }

    /// Gives the fid at the end of a path, and adds all that it reaches on the way to `steps`.
    async fn follow(&self, mut start: Fid, mut path: &[Name], steps: &mut Vec<Node>) -> Outcome<Fid> {
        while let Some((name, rest)) = path.split_first().filter(|_| start.handle.is_bundle()) {
            let (member, node) = Box::pin(members::enter(self, &start, name.clone())).await?;
            steps.push(node);
            (start, path) = (member, rest);
        }
        let Some(name) = path.last() else { return Ok(Fid { usage: Usage::Idle, ..start }) };
        let walked = start.ask(op::Walk { from: start.handle, path: path.to_vec() }).await?;
        steps.extend(&walked.steps);
        let (None, Some((end, before))) = (&walked.stopped, walked.steps.split_last()) else {
            return Err(walked.stopped.map_or(Errno::IO, Errno::from));
        };
        let directory = before.last().map_or(start.handle, |node| node.handle);
        let entry = (!name.is_dots()).then(|| self.renames.reached(directory, name.clone()));
        Ok(Fid::new(start.attachment, end, entry))
    }
}

/// Finishes with a fid that has left the table.
pub async fn clunk(fid: &Fid) -> Outcome {
    match &fid.usage {
        Usage::Idle => {}
        Usage::Open(opened) => fid.attachment.close(opened.opening.id).await,
        Usage::Xattr(xattr) => xattrs::finish(fid, &xattr.transfer).await?,
    }
    Ok(Reply::new())
}
