//! The MOUNT protocol, which trades a token for a first file handle.

use std::time::Instant;

use helixfs_net::meters::Protocol;
use helixfs_net::pipeline::{Frame, Peer};
use helixfs_wire::{Error, Handle, Kind, Result};
use nfsserve::nfs::nfsstat3;

use super::procedures::Procedure;
use crate::backend::Backend;
use crate::bundles;
use crate::rpc::{AUTH_SYS, Call, Rejection};

const NULL: u32 = 0;
const MNT: u32 = 1;
const DUMP: u32 = 2;
const UMNT: u32 = 3;
const UMNTALL: u32 = 4;
const EXPORT: u32 = 5;

const PATH_LENGTH: usize = 1024;
/// MNT is counted among NFS's procedures, after the last of them.
const METER: usize = Procedure::Commit as usize + 1;

pub async fn answer(backend: &Backend, mut call: Call, peer: &Peer) -> Result<Frame, Rejection> {
    let mut reply = call.accept();
    match call.procedure {
        NULL | UMNT | UMNTALL => &mut reply,
        MNT => {
            let started = Instant::now();
            let outcome = mount(backend, &call.arguments.opaque(PATH_LENGTH)?, peer).await;
            Protocol::Nfs3.count(METER, || "mount".into(), started, outcome.is_err());
            match outcome {
                Ok(handle) => reply.put(nfsstat3::NFS3_OK).opaque(&handle.to_bytes()).words([1, AUTH_SYS]),
                Err(error) => reply.put(status(&error)),
            }
        }
        // No list of mounts is kept, as their paths are tokens.
        DUMP => reply.put(false),
        EXPORT => {
            for export in backend.paths.exports().open_to(peer.address) {
                reply.put(true).opaque(format!("/{}", export.name).as_bytes());
                for network in &export.networks {
                    reply.put(true).opaque(network.to_string().as_bytes());
                }
                reply.put(false);
            }
            reply.put(false)
        }
        _ => return Err(Rejection::Procedure),
    };
    Ok(reply.finish())
}

async fn mount(backend: &Backend, path: &[u8], peer: &Peer) -> Result<Handle> {
    let (caller, attach) = backend.paths.resolve(path, peer.address)?;
    let node = bundles::attach(backend, &caller, attach).await?;
    peer.mark_authenticated();
    if node.attributes.kind == Kind::Directory { Ok(node.handle) } else { Err(Error::NotDirectory) }
}

/// MOUNT has a few of NFS's statuses, under the same numbers.
fn status(error: &Error) -> nfsstat3 {
    use Error::*;
    match error {
        NotFound | Stale => nfsstat3::NFS3ERR_NOENT,
        NotDirectory => nfsstat3::NFS3ERR_NOTDIR,
        NameTooLong => nfsstat3::NFS3ERR_NAMETOOLONG,
        InvalidName => nfsstat3::NFS3ERR_INVAL,
        Damaged(_) | Inconsistent(_) | Disk(_) | Unreachable(_) | Busy(_) | InDoubt(_) => {
            nfsstat3::NFS3ERR_IO
        }
        _ => nfsstat3::NFS3ERR_ACCES,
    }
}
