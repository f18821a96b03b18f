//! Goes from a bundle's folder into its members. A client looks at each member when it lists that folder,
//! so one whose volume is down is shown as it was last seen. All else in it waits as usual.

use helixfs_wire::op::{self, Walked};
use helixfs_wire::{Attributes, Caller, Error, Handle, Name, Node, Refusal, Result, Throttle};
use quick_cache::sync::Cache;

use crate::{Gateway, limits};

static UNKNOWN_MEMBERS: Throttle = Throttle::new();

/// The roots of members that have been looked up here.
pub struct LastSeen(Cache<[u8; Handle::LENGTH], Attributes>);

impl LastSeen {
    pub fn new() -> Self {
        Self(Cache::new(limits::MEMBERS))
    }
}

pub async fn attach(gateway: &Gateway, caller: &Caller, request: op::Attach) -> Result<Node> {
    let (token, volume) = (request.token, request.token.volume);
    match gateway.ask(volume, caller, request.clone()).await {
        Err(Error::Bundle) => {}
        outcome => return outcome,
    }
    let mut node = gateway.ask(volume, caller, op::Attach { token, path: Vec::new() }).await?;
    for name in request.path {
        let Walked { mut steps, stopped, .. } = step(gateway, caller, node.handle, name).await?;
        node = steps.pop().ok_or(stopped.unwrap_or(Error::NotFound))?;
    }
    Ok(node)
}

/// A walk of one name, from anywhere.
pub async fn step(gateway: &Gateway, caller: &Caller, from: Handle, name: Name) -> Result<Walked> {
    let mut walked = gateway.ask(from.volume, caller, op::Walk { from, path: vec![name] }).await?;
    if let Some(member) = walked.steps.first_mut().filter(|node| from.is_bundle() && !node.handle.is_bundle())
    {
        let key = member.handle.to_bytes();
        match Box::pin(attributes(gateway, caller, member.handle)).await {
            Ok(current) => member.attributes = current,
            Err(Error::Unreachable(_)) => {}
            // The client must not take these for the state of the bundle's own handle.
            Err(Error::Stale | Error::Refused(Refusal::Forged)) => return Err(Error::NotFound),
            Err(Error::Refused(Refusal::UnknownVolume)) => {
                if UNKNOWN_MEMBERS.record().is_some() {
                    let volume = member.handle.volume;
                    tracing::warn!(%volume, "no joined server has the volume of a bundle's member; see --join");
                }
                return Err(Error::NotFound);
            }
            Err(error) => return Err(error),
        }
        gateway.members.0.insert(key, member.attributes);
    }
    Ok(walked)
}

pub async fn attributes(gateway: &Gateway, caller: &Caller, object: Handle) -> Result<Attributes> {
    let outcome = gateway.ask(object.volume, caller, op::GetAttributes { object }).await;
    match outcome {
        Err(Error::Unreachable(_)) => gateway.members.0.get(&object.to_bytes()).map_or(outcome, Ok),
        Ok(current) => {
            // Only the roots of members are there, and looking is cheaper than replacing.
            let key = object.to_bytes();
            if gateway.members.0.contains_key(&key) {
                gateway.members.0.insert(key, current);
            }
            outcome
        }
        outcome => outcome,
    }
}
