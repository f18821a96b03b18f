//! What a volume and its mirrors tell each other.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Extent, PlainName, Point, Timestamp, Token};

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
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FollowReply {
    pub point: Point,
    /// For how long the mirror may serve, from when it sent its report.
    pub lease: Option<Duration>,
    /// Blocks that the volume has found damaged.
    pub wanted: Vec<Extent>,
}

/// When a mirror may become the primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Promotion {
    /// Only once the primary has handed everything over.
    Lossless,
    /// Also if the primary does not answer.
    Failover,
    /// Also if its copy is out of date, and also takes back a volume that has given way to another server.
    Forced,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Promoted {
    pub owner: Token,
    pub is_lossless: bool,
    /// The mirror had every change that was made before this, if it knows.
    pub current_at: Option<Timestamp>,
    /// etcd keeps the old primary from serving.
    pub is_fenced: bool,
}
