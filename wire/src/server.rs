//! What a server says of itself and of its volumes.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::{PlainName, Quota, Result, Usage, VolumeId};

/// What anyone may know of a server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerInfo {
    pub volumes: Vec<(PlainName, VolumeId)>,
    pub mounts: Mounts,
    /// The server is a netagent, so its volumes are on another LAN.
    pub is_netagent: bool,
    /// Where the server last knew the primary of each volume that it mirrors or has given up.
    #[doc(hidden)]
    #[serde(deserialize_with = "crate::or_default")]
    pub primaries: Vec<(VolumeId, String)>,
    #[doc(hidden)]
    #[serde(skip)]
    pub non_exhaustive: (),
}

/// Where the server's own gateway listens.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mounts {
    pub nfs: Option<SocketAddr>,
    pub ninep: Vec<SocketAddr>,
    #[doc(hidden)]
    #[serde(skip)]
    pub non_exhaustive: (),
}

impl Mounts {
    /// Puts `host` in place of each wildcard address. Mount lines hold tokens, so `host` must come from the server, and
    /// not from whoever told the client where to connect.
    pub fn as_reached_at(mut self, host: Option<IpAddr>) -> Self {
        if let Some(host) = host.filter(|host| !host.is_loopback()) {
            let everywhere = self.nfs.iter_mut().chain(&mut self.ninep).filter(|at| at.ip().is_unspecified());
            everywhere.for_each(|at| at.set_ip(host));
        }
        self
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeInfo {
    pub name: PlainName,
    /// `None` if not even its key can be read.
    pub id: Option<VolumeId>,
    /// The volume's usage and quota, or why it is down.
    pub state: Result<(Usage, Quota)>,
    /// The volume acknowledges NFS's changes to names and attributes before they are stable.
    pub is_scratch: bool,
    pub is_mirror: bool,
    /// Another server has taken the volume over, with all that its folder here has.
    pub is_handed_over: bool,
}
