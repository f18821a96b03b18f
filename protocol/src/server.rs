//! What a server says of itself and of its volumes.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::{PlainName, Quota, Result, Usage, VolumeId};

/// What anyone may know of a server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerInfo {
    pub volumes: Vec<(PlainName, VolumeId)>,
    pub mounts: Mounts,
}

/// Where the server's own gateway listens.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mounts {
    pub nfs: Option<SocketAddr>,
    pub ninep: Vec<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeInfo {
    pub name: PlainName,
    /// `None` if not even its key can be read.
    pub id: Option<VolumeId>,
    /// Or why it is down.
    pub state: Result<(Usage, Quota)>,
}
