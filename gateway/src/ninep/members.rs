//! The members of a bundle, each of which is to a session as if it had been attached by itself.

use std::sync::Arc;

use helixfs_wire::op::{Ping, Reply, Request};
use helixfs_wire::{Agent, Caller, Error, Name, Node, Pending, Result, VolumeId};
use tokio::sync::OnceCell;

use super::fids::{Attachment, Fid};
use super::pause;
use super::reply::Outcome;
use super::session::Session;
use crate::agents::{Agents, Lane};
use crate::bundles;

/// One step from a bundle's folder.
pub async fn enter(session: &Session, bundle: &Fid, name: Name) -> Outcome<(Fid, Node)> {
    let (gateway, caller) = (&session.gateway, &bundle.attachment.caller);
    let mut walked = loop {
        match bundles::step(gateway, caller, bundle.handle, name.clone()).await {
            Err(Error::Unreachable(_) | Error::InDoubt(_)) if pause().await => {}
            walked => break walked?,
        }
    };
    let node = walked.steps.pop().ok_or(walked.stopped.unwrap_or(Error::NotFound))?;
    let volume = node.handle.volume;
    let late = async {
        Ok(Arc::new(Late { agents: Arc::clone(&gateway.agents), volume, own: OnceCell::new() }) as _)
    };
    let channel = session.channel(volume, late).await?;
    let attachment = Attachment {
        channel,
        root: node.handle,
        is_member: !node.handle.is_bundle(),
        caller: caller.clone(),
    };
    Ok((Fid::new(Arc::new(attachment), &node, None), node))
}

/// Connects on first use, so that a member can be walked to while its volume is down.
struct Late {
    agents: Arc<Agents>,
    volume: VolumeId,
    own: OnceCell<Arc<dyn Agent>>,
}

impl Agent for Late {
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>> {
        Box::pin(async move {
            let connect = || async {
                // The shared agent fails soon, and does not dial for each attempt.
                match self.agents.get(self.volume, Lane::Small).await?.ask(caller, Ping {}).await {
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
