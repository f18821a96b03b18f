//! All that a client holds between one Tversion and the next, and the requests that manage it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use helixfs_protocol::limits::WAITERS_PER_AGENT;
use helixfs_protocol::pipeline::Peer;
use helixfs_protocol::{Caller, Error, Groups, Identity, Name, OpenId, Owner, VolumeId, op};
use parking_lot::Mutex;
use rs9p::{NOFID, NONUNAME};
use tokio::sync::Semaphore;

use super::channel::Channel;
use super::fids::{Attachment, Fid, Fids, Usage};
use super::message::Request;
use super::renames::Renames;
use super::reply::{Errno, Outcome, Reply, qid};
use super::{attributes, files, locks, names, xattrs};
use crate::{Gateway, limits};

pub struct Session {
    pub msize: u32,
    pub fids: Fids,
    pub renames: Renames,
    pub xattr_fids: Arc<Semaphore>,
    /// Each lock that waits holds a place on the connection, which the unlock may need.
    pub lock_waiters: Semaphore,
    gateway: Gateway,
    peer: Arc<Peer>,
    channels: Mutex<HashMap<VolumeId, Arc<Channel>>>,
    last_open: AtomicU64,
}

impl Session {
    pub fn new(gateway: Gateway, peer: Arc<Peer>, msize: u32) -> Self {
        Self {
            msize,
            fids: Fids::default(),
            renames: Renames::default(),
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
            Request::GetAttr { fid: number } => attributes::get(&fid(number)?).await,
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
        let volume = attach.token.volume;
        let known = self.channels.lock().get(&volume).cloned();
        let (root, channel) = match known {
            Some(channel) => (channel.ask(&mounter, attach).await?, channel),
            None => {
                // Only a token that works gets an agent of its own.
                let root = self.gateway.ask(volume, &mounter, attach).await?;
                let agent = self.gateway.agents.server.agent(volume).await?;
                let new = Arc::new(Channel::new(agent, volume, Arc::clone(&self.gateway.courier))?);
                (root, Arc::clone(self.channels.lock().entry(volume).or_insert(new)))
            }
        };
        self.peer.welcome();
        let uid = match (uid, user) {
            (NONUNAME, b"root") => Owner::ROOT.uid,
            (NONUNAME, _) => Owner::NOBODY.uid,
            (uid, _) => uid,
        };
        let identity = Identity::user(Owner { uid, ..Owner::NOBODY }, Groups::CheckedByClient);
        let fid = Fid::new(
            Arc::new(Attachment { channel, root: root.handle, caller: Caller { identity, ..mounter } }),
            &root,
            None,
        );
        let reply = Reply::new().put(fid.qid());
        self.fids.add(number, fid).map(|()| reply)
    }

    async fn walk(&self, from: u32, to: u32, names: &[Bytes]) -> Outcome {
        let start = self.fids.get(from)?;
        let mut path = names.iter().map(Name::new).collect::<Result<Vec<_>, _>>()?;
        if path.is_empty() {
            self.fids.put_walked(from, to, Fid { usage: Usage::Idle, ..start })?;
            return Ok(Reply::new().put(0_u16));
        }
        let op::Walked { steps, stopped, .. } =
            start.ask(op::Walk { from: start.handle, path: path.clone() }).await?;
        match (stopped, steps.split_last()) {
            (None, Some((end, before))) => {
                let directory = before.last().map_or(start.handle, |node| node.handle);
                let entry = path
                    .pop()
                    .filter(|name| !name.is_dots())
                    .map(|name| self.renames.reached(directory, name));
                self.fids.put_walked(from, to, Fid::new(start.attachment, end, entry))?;
            }
            // A walk that got partway succeeds with fewer qids, and makes no fid.
            (Some(_), Some(_)) => {}
            (cause, None) => return Err(cause.map_or(Errno::IO, Errno::from)),
        }
        let qids = steps.iter().map(|node| qid(node.attributes.kind, node.attributes.inode));
        Ok(qids.fold(Reply::new().put(steps.len() as u16), Reply::put))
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
