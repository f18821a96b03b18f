//! Operations that set the current file handle, and that return it.

use bytes::Bytes;
use embednfs_proto::NfsStat4;
use helixfs_wire::{Attributes, Error, Handle, Kind, Name, Node};

use super::root;
use crate::bundles;
use crate::nfs4::exchange::{Exchange, ROOT_HANDLE, Target};
use crate::nfs4::wire::{self, Outcome, fail, require};
use crate::rpc::AUTH_SYS;

/// Checks the layout only. The volume checks the seal when the handle is used.
pub fn decode(x: &Exchange<'_>, bytes: &[u8]) -> Outcome<Target> {
    match Handle::from_bytes(bytes) {
        Some(handle) => Ok(Target::Object(handle)),
        None if bytes == ROOT_HANDLE => Ok(Target::Root),
        None => {
            x.service.backend.paths.note_refusal(x.peer.address, &"a file handle is malformed");
            fail(NfsStat4::Badhandle)
        }
    }
}

pub fn put(x: &mut Exchange<'_>, target: Target) -> Outcome {
    x.current = Some(target.into());
    Ok(())
}

pub fn get(x: &mut Exchange<'_>) -> Outcome {
    match x.target()? {
        Target::Root => x.results.opaque(ROOT_HANDLE),
        Target::Object(handle) => x.results.opaque(&handle.to_bytes()),
    };
    Ok(())
}

pub fn save(x: &mut Exchange<'_>) -> Outcome {
    x.target().map(|_| x.saved = x.current)
}

pub fn restore(x: &mut Exchange<'_>) -> Outcome {
    require(x.saved.is_some(), NfsStat4::Nofilehandle).map(|()| x.current = x.saved)
}

/// What a name leads to, and the attributes of its directory.
pub async fn step(x: &mut Exchange<'_>, from: Handle, name: Name) -> Outcome<(Node, Attributes)> {
    // No directory is ever open, and from a bundle the step leads into another volume.
    x.caller.client_record = None;
    let walked = bundles::step(&x.service.backend, &x.caller, from, name).await;
    let mut walked = x.conclude(from.volume, walked).await?;
    match walked.steps.pop() {
        Some(node) => Ok((node, walked.start)),
        None if walked.start.kind == Kind::Symlink => fail(NfsStat4::Symlink),
        None => Err(walked.stopped.unwrap_or(Error::NotFound).into()),
    }
}

pub async fn lookup(x: &mut Exchange<'_>, name: &Bytes) -> Outcome {
    let node = match (x.target()?, wire::name(name)?) {
        (Target::Root, name) => root::enter(x, &name).await?,
        (Target::Object(from), name) => step(x, from, name).await?.0,
    };
    x.current = Some(node.into());
    Ok(())
}

/// The top of a token's share has no parent. That of an export is the root, which lists it.
pub async fn lookup_parent(x: &mut Exchange<'_>) -> Outcome {
    let from = x.object(NfsStat4::Noent)?;
    let (parent, _) = step(x, from, Name::dot_dot()).await?;
    if parent.handle != from {
        x.current = Some(parent.into());
        return Ok(());
    }
    require(root::lists(x, from), NfsStat4::Noent).and_then(|()| put(x, Target::Root))
}

/// The results of SECINFO, which uses up the current handle.
pub fn security(x: &mut Exchange<'_>) -> Outcome {
    x.current.take().ok_or(NfsStat4::Nofilehandle)?;
    x.results.words([1, AUTH_SYS]);
    Ok(())
}
