//! Who a request says it is from. None of it grants anything: the capability does that.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};
use smallvec::SmallVec;

use crate::limits;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Caller {
    pub identity: Identity,
    /// The client's address. A server believes it only from a trusted gateway.
    pub address: Option<IpAddr>,
    /// The address of the gateway that passed the request on, as the server saw it.
    #[serde(skip)]
    pub gateway: Option<IpAddr>,
    /// The server's own address on the connection, unless that came through a netagent.
    #[serde(skip)]
    pub reached_at: Option<IpAddr>,
    /// How long the request may wait for a lock that is in its way.
    pub timeout: Duration,
    /// Set by clients that resend a request whose reply was lost, so that it takes effect once.
    pub request: Option<RequestId>,
    /// The client record whose openings and locks the request uses, if they are not its agent's.
    pub client_record: Option<ClientRecordId>,
}

/// Names a [registered](crate::op::RegisterClient) client, whose openings and locks outlast its gateway and server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClientRecordId {
    /// The same in each of its runs. Whoever knows it can close what the client has open.
    pub name: u64,
    /// New each time that the client registers.
    pub run: u64,
    /// The request takes back what an earlier run had, and fails with [`NotOpen`](crate::Error::NotOpen)
    /// if someone else may have had that since.
    pub reclaims: bool,
}

impl Caller {
    /// A caller for requests that are made as no user.
    pub fn anonymous() -> Self {
        Identity::holder(Owner::NOBODY).into()
    }
}

impl From<Identity> for Caller {
    fn from(identity: Identity) -> Self {
        Self {
            identity,
            address: None,
            gateway: None,
            reached_at: None,
            timeout: Duration::ZERO,
            request: None,
            client_record: None,
        }
    }
}

/// The same for every sending of one request, and different for all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RequestId(pub [u8; 16]);

/// The user whom mode bits are checked against.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub owner: Owner,
    pub groups: Groups,
    /// Passes every check of mode bits and ownership, as root does.
    pub superuser: bool,
}

impl Identity {
    /// A user as a kernel describes one: uid 0 is the superuser.
    pub fn user(owner: Owner, groups: Groups) -> Self {
        Self { owner, groups, superuser: owner.uid == 0 }
    }

    /// A client that is bound by its capability alone, and whose new files belong to `owner`.
    pub fn holder(owner: Owner) -> Self {
        Self { owner, groups: Groups::none(), superuser: true }
    }
}

/// A user's groups besides the primary one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Groups {
    Listed(#[serde(deserialize_with = "bounded")] SmallVec<[u32; 4]>),
    /// The protocol does not carry them, so the client has checked group membership itself.
    CheckedByClient,
}

/// Bounds the list, because a waiting request keeps its caller in memory and anyone can send a login.
fn bounded<'a, D: Deserializer<'a>>(deserializer: D) -> Result<SmallVec<[u32; 4]>, D::Error> {
    let groups = SmallVec::deserialize(deserializer)?;
    if groups.len() <= limits::GROUPS { Ok(groups) } else { Err(D::Error::custom("too many groups")) }
}

impl Groups {
    pub fn none() -> Self {
        Self::Listed(SmallVec::new())
    }
}

/// A user and a group, written `UID:GID`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

impl Owner {
    pub const ROOT: Self = Self { uid: 0, gid: 0 };
    /// Stands in for a client that names no user.
    pub const NOBODY: Self = Self { uid: 65534, gid: 65534 };

    pub fn of_this_process() -> Self {
        Self { uid: rustix::process::getuid().as_raw(), gid: rustix::process::getgid().as_raw() }
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.uid, self.gid)
    }
}

impl FromStr for Owner {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = |part: &str| part.trim().parse().ok();
        text.split_once(':')
            .and_then(|(uid, gid)| Some(Self { uid: number(uid)?, gid: number(gid)? }))
            .ok_or("expected UID:GID in numbers, such as 1000:1000")
    }
}
