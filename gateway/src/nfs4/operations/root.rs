//! The folder at the top. It lists the exports that a client may use, and any token can be looked up in it.

use embednfs_proto::NfsStat4;
use helixfs_wire::op::{Entry, Listing};
use helixfs_wire::{Attributes, Device, Error, Handle, Kind, Name, Node};

use crate::nfs4::exchange::Exchange;
use crate::nfs4::wire::{Outcome, fail};
use crate::{bundles, limits};

/// Cookies 1 and 2 are reserved.
const FIRST_COOKIE: u64 = 3;

pub fn attributes(x: &Exchange<'_>) -> Attributes {
    // Clients drop what they have cached of this folder when the time moves.
    let changed = x.service.backend.paths.exports().since;
    Attributes {
        kind: Kind::Directory,
        mode: 0o555,
        links: 2,
        uid: 0,
        gid: 0,
        size: 0,
        used: 0,
        device: Device::default(),
        filesystem: 0,
        inode: 1,
        linked: false,
        accessed: changed,
        modified: changed,
        changed,
        created: x.service.started,
        non_exhaustive: (),
    }
}

pub async fn enter(x: &Exchange<'_>, name: &Name) -> Outcome<Node> {
    let backend = &x.service.backend;
    let attached = async {
        let (caller, attach) = backend.paths.resolve(name.as_bytes(), x.peer.address)?;
        let redeemed = x.session.as_ref().map(|session| &session.client.redeemed);
        if let Some(node) = redeemed.and_then(|it| it.recall(&attach, limits::TICKET_LOOKUPS)) {
            return Ok(Node {
                attributes: bundles::attributes(backend, &caller, node.handle).await?,
                ..node
            });
        }
        let node = bundles::attach(backend, &caller, attach.clone()).await?;
        redeemed.inspect(|redeemed| redeemed.note(&attach, node));
        Ok(node)
    };
    match attached.await {
        Ok(node) => {
            x.mark_authenticated();
            Ok(node)
        }
        // A mount that waited for a volume which may never have existed would never end.
        Err(Error::Unreachable(_)) => fail(NfsStat4::Io),
        // Told NFS4ERR_ACCESS, mount.nfs would try each minor version, and report that 0 is not supported.
        Err(Error::Refused(_)) => fail(NfsStat4::Perm),
        Err(Error::Stale) => fail(NfsStat4::Noent),
        Err(error) => Err(error.into()),
    }
}

/// Whether a handle is of an export that this client may use.
pub fn lists(x: &Exchange<'_>, top: Handle) -> bool {
    let exports = x.service.backend.paths.exports();
    exports
        .open_to(x.peer.address)
        .any(|export| (export.token.volume, export.token.grant.0) == (top.volume, top.view.0))
}

/// An export whose volume is down is left out.
pub async fn list(x: &Exchange<'_>, after: u64) -> Listing {
    let (exports, mut entries) = (x.service.backend.paths.exports(), Vec::new());
    for (export, cookie) in exports.open_to(x.peer.address).zip(FIRST_COOKIE..) {
        if cookie > after
            && let Ok(name) = Name::new(&export.name)
            && let Ok(node) = enter(x, &name).await
        {
            let Attributes { inode, kind, .. } = node.attributes;
            entries.push(Entry { name, cookie, inode, kind, node: Some(node), non_exhaustive: () });
        }
    }
    Listing { directory: attributes(x), entries, complete: true, last_cookie: None }
}
