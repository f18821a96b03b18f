//! What a client asks to mount: a token or the name of an export, then perhaps a subfolder.

use std::net::IpAddr;

use helixfs_protocol::{
    Caller, Error, Identity, Name, Owner, Refusal, Result, Throttle, Token, TokenError, op,
};
use ipnet::IpNet;

/// A capability under a plain name, for clients in the listed networks.
///
/// The token's grant should be limited to the same networks. Only then are the file handles too.
#[derive(Clone, Debug)]
pub struct Export {
    pub name: String,
    pub token: Token,
    pub networks: Vec<IpNet>,
}

pub struct MountPaths {
    exports: Vec<Export>,
    refusals: Throttle,
}

impl MountPaths {
    pub fn new(exports: Vec<Export>) -> Self {
        Self { exports, refusals: Throttle::new() }
    }

    /// The exports that a client may use. Others do not exist for it.
    pub fn exports_for(&self, client: Option<IpAddr>) -> impl Iterator<Item = &Export> {
        let listed = move |network: &IpNet| client.is_some_and(|client| network.contains(&client));
        self.exports.iter().filter(move |export| export.networks.iter().any(listed))
    }

    /// The request that a mount of `path` comes to, and whom to make it as: finding a subfolder is
    /// the work of whoever mounts, which is root.
    pub fn resolve(&self, path: &[u8], client: Option<IpAddr>) -> Result<(Caller, op::Attach)> {
        let mut path = Name::split_path(path)?;
        let first = if path.is_empty() { Vec::new() } else { path.remove(0).as_bytes().to_vec() };
        let token = match self.exports_for(client).find(|export| export.name.as_bytes() == first) {
            Some(export) => export.token,
            None => String::from_utf8_lossy(&first).parse().map_err(|cause| {
                self.note_refusal(client, &cause);
                if cause == TokenError::NotAToken { Error::NotFound } else { Refusal::Forged.into() }
            })?,
        };
        let caller = Caller {
            address: client,
            patience: crate::limits::LOCK_PATIENCE,
            ..Identity::holder(Owner::ROOT).into()
        };
        Ok((caller, op::Attach { token, path }))
    }

    /// For what is refused before it reaches a volume, which logs its own refusals.
    pub fn note_refusal(&self, client: Option<IpAddr>, cause: &dyn std::fmt::Display) {
        if let Some(total) = self.refusals.record() {
            tracing::warn!(client = client.map(tracing::field::display), %cause, total, "refused a capability");
        }
    }
}
