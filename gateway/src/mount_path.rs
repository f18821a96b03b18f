//! What a client asks to mount: a token or the name of an export, then perhaps a subfolder.

use std::net::IpAddr;
use std::sync::Arc;

use helixfs_wire::{
    Caller, Error, Identity, Name, Owner, Refusal, Result, Throttle, Timestamp, Token, TokenError, op,
};
use ipnet::IpNet;
use parking_lot::RwLock;

/// A capability under a plain name, for clients in the listed networks.
///
/// The token's grant should be limited to the same networks. Otherwise a leaked handle would work from anywhere.
#[derive(Clone, Debug)]
pub struct Export {
    pub name: String,
    pub token: Token,
    pub networks: Vec<IpNet>,
}

/// All exports of a gateway.
pub struct Exports {
    all: Vec<Export>,
    pub since: Timestamp,
}

impl Exports {
    fn new(all: Vec<Export>) -> Arc<Self> {
        Arc::new(Self { all, since: Timestamp::now() })
    }

    /// The exports that a client may use. It is not told of any others.
    pub fn open_to(&self, client: Option<IpAddr>) -> impl Iterator<Item = &Export> {
        let listed = move |network: &IpNet| client.is_some_and(|client| network.contains(&client));
        self.all.iter().filter(move |export| export.networks.iter().any(listed))
    }
}

pub struct MountPaths {
    exports: RwLock<Arc<Exports>>,
    pub refusals: Throttle,
}

impl MountPaths {
    pub fn new() -> Self {
        Self { exports: RwLock::new(Exports::new(Vec::new())), refusals: Throttle::new() }
    }

    pub fn exports(&self) -> Arc<Exports> {
        Arc::clone(&self.exports.read())
    }

    pub fn set_exports(&self, all: Vec<Export>) {
        *self.exports.write() = Exports::new(all);
    }

    /// The request that mounts `path`, and its caller. Whoever mounts is root, so root looks up the subfolder.
    pub fn resolve(&self, path: &[u8], client: Option<IpAddr>) -> Result<(Caller, op::Attach)> {
        let mut path = Name::split_path(path)?;
        let first = if path.is_empty() { Vec::new() } else { path.remove(0).as_bytes().to_vec() };
        let token = match self.exports().open_to(client).find(|export| export.name.as_bytes() == first) {
            Some(export) => export.token,
            None => String::from_utf8_lossy(&first).parse().map_err(|cause| {
                self.note_refusal(client, &cause);
                if cause == TokenError::NotAToken { Error::NotFound } else { Refusal::Forged.into() }
            })?,
        };
        let caller = Caller {
            address: client,
            timeout: crate::limits::LOCK_TIMEOUT,
            ..Identity::holder(Owner::ROOT).into()
        };
        Ok((caller, op::Attach { token, path }))
    }

    /// Logs what is refused before it reaches a volume. A volume logs its own refusals.
    pub fn note_refusal(&self, client: Option<IpAddr>, cause: &dyn std::fmt::Display) {
        if let Some(total) = self.refusals.record() {
            tracing::warn!(client = client.map(tracing::field::display), %cause, total, "refused a capability");
        }
    }
}
