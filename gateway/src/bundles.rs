//! Walks from a bundle's folder into its members. A client looks at each member when it lists that folder, so a member
//! whose volume is down is shown as it was last seen. Requests for anything inside it wait as usual.

use helixfs_wire::op::{self, Walked};
use helixfs_wire::{Attributes, Caller, Error, Handle, Name, Node, Refusal, Result, Throttle};

use crate::backend::Backend;

static UNKNOWN_MEMBERS: Throttle = Throttle::new();

pub async fn attach(backend: &Backend, caller: &Caller, request: op::Attach) -> Result<Node> {
    let (token, volume) = (request.token, request.token.volume);
    match backend.ask(volume, caller, request.clone()).await {
        Err(Error::Bundle) => {}
        outcome => return outcome,
    }
    let mut node = backend.ask(volume, caller, op::Attach { token, path: Vec::new() }).await?;
    for name in request.path {
        let Walked { mut steps, stopped, .. } = step(backend, caller, node.handle, name).await?;
        node = steps.pop().ok_or(stopped.unwrap_or(Error::NotFound))?;
    }
    Ok(node)
}

/// A walk of one name, from anywhere.
pub async fn step(backend: &Backend, caller: &Caller, from: Handle, name: Name) -> Result<Walked> {
    let mut walked = backend.ask(from.volume, caller, op::Walk { from, path: vec![name] }).await?;
    if let Some(member) = walked.steps.first_mut().filter(|node| from.is_bundle() && !node.handle.is_bundle())
    {
        let key = member.handle.to_bytes();
        match Box::pin(attributes(backend, caller, member.handle)).await {
            Ok(current) => member.attributes = current,
            Err(Error::Unreachable(_)) => {}
            // The client must not conclude from these errors that the bundle's own handle is bad.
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
        backend.members.insert(key, member.attributes);
    }
    Ok(walked)
}

pub async fn attributes(backend: &Backend, caller: &Caller, object: Handle) -> Result<Attributes> {
    let outcome = backend.ask(object.volume, caller, op::GetAttributes { object }).await;
    match outcome {
        Err(Error::Unreachable(_)) => backend.members.get(&object.to_bytes()).map_or(outcome, Ok),
        Ok(current) => {
            // Only the roots of members are cached, and looking is cheaper than replacing.
            let key = object.to_bytes();
            if backend.members.contains_key(&key) {
                backend.members.insert(key, current);
            }
            outcome
        }
        outcome => outcome,
    }
}
