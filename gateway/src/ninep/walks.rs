//! Tattach and Twalk, which make fids. To a session, each member of a bundle is as if it had been attached by itself.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use helixfs_wire::{
    Agent, Caller, Error, Groups, Identity, Name, Node, Owner, Pending, Result, VolumeId, op,
};
use rs9p::NONUNAME;
use tokio::sync::OnceCell;

use super::fids::{Attachment, Fid, FidState};
use super::flush::pause;
use super::reply::{Errno, Outcome, Reply, qid};
use super::session::Session;
use crate::agents::{Agents, Lane};
use crate::bundles;

pub async fn attach(session: &Session, number: u32, user: &[u8], path: &[u8], uid: u32) -> Outcome {
    let (mounter, attach) = session.backend.paths.resolve(path, session.peer.address)?;
    let known = session.existing_channel(attach.token.volume);
    // Linux attaches again for each user, and that must wait for a volume as any other request does.
    let again = match session.redeemed.recall(&attach, Duration::MAX) {
        Some(root) => Some(Ok(root)),
        None => OptionFuture::from(known.as_ref().map(|channel| channel.ask(&mounter, attach.clone()))).await,
    };
    let root = match again {
        None | Some(Err(Error::Bundle)) => {
            bundles::attach(&session.backend, &mounter, attach.clone()).await?
        }
        Some(root) => root?,
    };
    session.redeemed.note(&attach, root);
    // Only a token that works gets an agent of its own.
    let channel =
        session.channel(root.handle.volume, session.backend.agents.server.agent(root.handle.volume)).await?;
    session.peer.mark_authenticated();
    let uid = match (uid, user) {
        (NONUNAME, b"root") => Owner::ROOT.uid,
        (NONUNAME, _) => Owner::NOBODY.uid,
        (uid, _) => uid,
    };
    let identity = Identity::user(Owner { uid, ..Owner::NOBODY }, Groups::CheckedByClient);
    let caller = Caller { identity, ..mounter };
    let attachment = Attachment { channel, root: root.handle, is_member: false, caller };
    let fid = Fid::new(Arc::new(attachment), &root);
    let reply = Reply::new().put(fid.qid());
    session.fids.add(number, fid).map(|()| reply)
}

pub async fn walk(session: &Session, from: u32, to: u32, names: &[Bytes]) -> Outcome {
    let path = names.iter().map(Name::new).collect::<Result<Vec<_>, _>>()?;
    let mut steps = Vec::new();
    let mut end = follow(session, session.fids.get(from)?, &path, &mut steps).await;
    if let Err(Errno::ACCESS) = end
        && let Some(start) = session.fids.get(from).ok().filter(|start| start.attachment.is_root())
        && let Some((mapped, all)) = Box::pin(follow_to_mapped(session, start, &path)).await
    {
        (end, steps) = (Ok(mapped), all);
    }
    match end {
        Ok(end) => session.fids.put_walked(from, to, end)?,
        Err(cause) if steps.is_empty() || cause == Errno::VOLUME_DOWN => return Err(cause),
        // A walk that got partway succeeds with fewer qids, and makes no fid.
        Err(_) => {}
    }
    let qids = steps.iter().map(|node| qid(node.attributes.kind, node.attributes.inode));
    Ok(qids.fold(Reply::new().put(steps.len() as u16), Reply::put))
}

/// Gives the fid at the end of a path, and adds all that it reaches on the way to `steps`.
async fn follow(session: &Session, mut start: Fid, mut path: &[Name], steps: &mut Vec<Node>) -> Outcome<Fid> {
    while let Some((name, rest)) = path.split_first().filter(|_| start.handle.is_bundle()) {
        let (member, node) = Box::pin(enter_member(session, &start, name.clone())).await?;
        steps.push(node);
        (start, path) = (member, rest);
    }
    let Some(name) = path.last() else { return Ok(Fid { state: FidState::Idle, ..start }) };
    let walked = start.ask(op::Walk { from: start.handle, path: path.to_vec() }).await?;
    steps.extend(&walked.steps);
    let (None, Some((end, before))) = (&walked.stopped, walked.steps.split_last()) else {
        return Err(walked.stopped.map_or(Errno::IO, Errno::from));
    };
    let directory = before.last().map_or(start.handle, |node| node.handle);
    Ok(match name.is_dots() {
        true => Fid::new(start.attachment, end),
        false => session.fid_at(start.attachment, (directory, name.clone()), end),
    })
}

/// Linux 6.1 walks as root to a file that a user maps. Where root is refused, the walk is made as that user.
async fn follow_to_mapped(session: &Session, start: Fid, path: &[Name]) -> Option<(Fid, Vec<Node>)> {
    let mut mappers = session.fids.mappable(|open| open.name() == path.last() && !open.attachment.is_root());
    let files = Vec::from_iter(mappers.iter().map(|open| open.handle));
    mappers.sort_by_key(|open| Arc::as_ptr(&open.attachment));
    mappers.dedup_by_key(|open| Arc::as_ptr(&open.attachment));
    for Fid { attachment, .. } in mappers.into_iter().filter(|open| open.handle.volume == start.handle.volume)
    {
        let mut steps = Vec::new();
        let end = follow(session, Fid { attachment, ..start.clone() }, path, &mut steps).await;
        if let Some(end) = end.ok().filter(|end| files.contains(&end.handle)) {
            return Some((Fid { attachment: start.attachment, ..end }, steps));
        }
    }
    None
}

/// One step from a bundle's folder.
async fn enter_member(session: &Session, bundle: &Fid, name: Name) -> Outcome<(Fid, Node)> {
    let (backend, caller) = (&session.backend, &bundle.attachment.caller);
    let mut walked = loop {
        match bundles::step(backend, caller, bundle.handle, name.clone()).await {
            Err(Error::Unreachable(_) | Error::InDoubt(_)) if pause().await => {}
            walked => break walked?,
        }
    };
    let node = walked.steps.pop().ok_or(walked.stopped.unwrap_or(Error::NotFound))?;
    let volume = node.handle.volume;
    let lazy = async {
        Ok(Arc::new(LazyAgent { agents: Arc::clone(&backend.agents), volume, own: OnceCell::new() }) as _)
    };
    let channel = session.channel(volume, lazy).await?;
    let (is_member, caller) = (!node.handle.is_bundle(), caller.clone());
    let attachment = Attachment { channel, root: node.handle, is_member, caller };
    Ok((Fid::new(Arc::new(attachment), &node), node))
}

/// Connects on first use, so that a member can be walked to while its volume is down.
struct LazyAgent {
    agents: Arc<Agents>,
    volume: VolumeId,
    own: OnceCell<Arc<dyn Agent>>,
}

impl Agent for LazyAgent {
    fn call<'a>(&'a self, caller: &'a Caller, request: op::Request) -> Pending<'a, Result<op::Reply>> {
        Box::pin(async move {
            let connect = || async {
                // The shared agent fails soon, and does not dial for each attempt.
                match self.agents.get(self.volume, Lane::Small).await?.ask(caller, op::Ping {}).await {
                    Err(down @ Error::Unreachable(_)) => Err(down),
                    _ => self.agents.server.agent(self.volume).await,
                }
            };
            self.own.get_or_try_init(connect).await?.call(caller, request).await
        })
    }

    fn is_remote(&self) -> bool {
        true
    }
}
