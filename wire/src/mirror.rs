//! What a volume and its mirrors tell each other.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Extent, Fingerprint, PlainName, Point, Result, Stamp, Timestamp, Token, or_default};

/// A mirror, as its primary sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MirrorInfo {
    pub name: PlainName,
    /// The time since the mirror was last heard from, or else since the volume was opened.
    pub silence: Duration,
    /// The mirror's lease has not lapsed.
    pub is_serving: bool,
    /// The age of the oldest change that it may lack. There is none while it has no copy.
    pub lag: Option<Duration>,
    /// What the mirror last reported to be wrong.
    pub problem: Option<String>,
}

/// What a volume that has mirrors says of them all.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplicationState {
    pub term: u64,
    pub synchronous: Vec<PlainName>,
    /// Those that have every change that was acknowledged as stable.
    pub in_sync: Vec<PlainName>,
    pub arbiter: ArbiterId,
    /// What the volume waits for, while it does not serve.
    pub waiting: Option<String>,
}

/// Which arbiter a server uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum ArbiterId {
    #[default]
    None,
    /// It has not answered yet.
    Unknown,
    Known(u64),
}

impl ArbiterId {
    /// Fails unless a primary with this arbiter can have a synchronous mirror with that one.
    pub fn pair_with(self, mirror: Self) -> Result<()> {
        let problem = match (self, mirror) {
            (Self::None, Self::None) => return Ok(()),
            (_, Self::None) => "only the primary's server uses etcd",
            (Self::None, _) => "only the mirror's server uses etcd",
            (Self::Known(one), Self::Known(other)) if one != other => {
                "the two servers use different etcd clusters or prefixes"
            }
            _ => return Ok(()),
        };
        Err(crate::Error::Invalid(format!(
            "{problem}; give both the same catalog, or add the mirror with --async"
        )))
    }
}

/// What a mirror's name ends in. If two servers shared a name, one could confirm what only the other has.
pub fn mirror_suffix(server: Fingerprint) -> String {
    format!("-{:.8}", server.to_string())
}

pub fn mirror_name(address: &str, server: Fingerprint) -> Result<PlainName> {
    let plain =
        address.replace(['[', ']'], "").replace(|it: char| !it.is_ascii_alphanumeric() && it != '.', "-");
    format!("{:.100}{}", plain.trim_start_matches(['-', '.']), mirror_suffix(server)).parse()
}

/// What a client needs to follow a failover.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leadership {
    /// Of two servers that both have a volume, the one with the higher term has replaced the other.
    pub term: u64,
    /// The volume does not know that it is still the primary.
    pub is_waiting: bool,
    /// A mirror would take over by itself within seconds.
    pub has_standby: bool,
}

/// Tells a server to host a mirror.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MirrorConfig {
    /// The token of the volume's owner.
    pub owner: Token,
    /// What the volume calls this mirror.
    pub mirror: PlainName,
    /// Where to look for the volume, besides where the server looks for all.
    pub primary: Option<String>,
}

/// What a mirror sends with each [`Follow`](crate::op::Follow).
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// The state that the mirror has made stable, and serves.
    pub has: Option<Point>,
    /// The mirror has a lease. One that has restarted has none, whatever it was given before.
    pub is_serving: bool,
    pub problem: Option<String>,
    /// Routes through links and snapshots that its mounts have taken, and that need a record.
    pub views: Bytes,
    /// The blocks that the last [`FollowReply`] asked for.
    pub supplied: Vec<(Extent, Option<Bytes>)>,
    #[serde(deserialize_with = "or_default")]
    pub standing: MirrorStanding,
    /// Where its server listens.
    #[serde(deserialize_with = "or_default")]
    pub address: String,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct MirrorStanding {
    /// That of the last [`FollowReply`]. Sending it back promises not to take over for a while.
    pub nonce: u64,
    /// The term of its copy.
    pub term: u64,
    pub is_in_sync: bool,
    /// It cannot go on from the log, and waits to be out of sync before it copies all records.
    pub needs_fill: bool,
    pub arbiter: ArbiterId,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FollowReply {
    pub point: Point,
    /// For how long the mirror may serve, from when it sent its report.
    pub lease: Option<Duration>,
    /// Blocks that the volume has found damaged.
    pub wanted: Vec<Extent>,
    #[serde(deserialize_with = "or_default")]
    pub nonce: u64,
    /// Absent while that is being settled.
    #[serde(deserialize_with = "or_default")]
    pub is_in_sync: Option<bool>,
    /// The addresses of the other mirrors, one of which may become the primary.
    #[serde(deserialize_with = "or_default")]
    pub others: Vec<String>,
}

/// The reply to [`ReadLog`](crate::op::ReadLog).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Shipment {
    /// The first bytes of those up to `end`. Commits up to `stable` will be in every later primary's history.
    Log { bytes: Bytes, end: u64, stable: u64 },
    /// The run has ended at `end`, and whatever the mirror has beyond that was never acknowledged.
    NextRun { end: u64, run: [u8; 8], start: u64 },
    /// The log no longer has these changes.
    Gone,
    /// The primary's history does not have this place.
    Foreign,
}

/// What a new primary tells an old one, so that the old one can find out what only it has.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rejoined {
    pub mirror: PlainName,
    /// The end of each run, and the last change of each start, oldest first.
    pub runs: Vec<Point>,
    pub stamps: Vec<Stamp>,
}

/// When a mirror may become the primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Promotion {
    /// Only once the primary has handed everything over.
    Lossless,
    /// Also if the primary does not answer, and the mirror is in sync.
    Failover,
    /// Also if it is not, and also takes back a volume that has given way to another server.
    Forced,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Promoted {
    pub owner: Token,
    pub is_lossless: bool,
    /// The mirror had every change that was made before this, if it knows.
    pub current_at: Option<Timestamp>,
    /// The old primary cannot serve any more.
    pub is_fenced: bool,
}
