//! The helixfs client library, and what every part of helixfs agrees on: capabilities, the standard
//! server interface, and the transport that carries it between processes.
//!
//! Programs start at [`client::Client`], which works by path. Beneath it, a client presents a
//! [`Token`] with [`op::Attach`] and gets a [`Handle`]. The other requests in [`op`] name objects by
//! handle, and go to a volume through an [`Agent`].

mod archive;
mod attributes;
mod bundle;
mod caller;
pub mod client;
mod error;
mod escaped;
mod feed;
mod grant;
mod handle;
mod health;
mod ids;
mod interface;
mod key;
pub mod limits;
mod lock;
pub mod meters;
mod mirror;
mod mode;
mod name;
pub mod network;
pub mod op;
pub mod pipeline;
mod plain_name;
mod quota;
mod ration;
mod rights;
mod server;
mod throttle;
mod token;
mod transaction;
mod user;
mod versions;

pub use archive::{ArchiveState, Whereabouts};
pub use attributes::{
    Attributes, Before, Change, Device, Kind, Node, SetTime, Settings, Stamp, Timestamp, WriteEpoch,
};
pub use bundle::{Member, MemberRevoker, Revoker, Revokers};
pub use caller::{Caller, Groups, Identity, Owner, RequestId, Tenant};
pub use error::{Error, Refusal, Result};
pub use escaped::{Defused, Escaped};
pub use feed::{Extent, FeedInfo, FeedKind, Point, VolumeKeys};
pub use grant::{GrantInfo, Role, Standing, Terms};
pub use handle::Handle;
pub use health::{CheckOptions, CheckStage, CheckState, CheckSummary, Finding, Health, Site};
pub use ids::{Fingerprint, GrantId, LockId, ObjectId, OpenId, Seal, ViewId, VolumeId};
pub use interface::{Agent, Operation, Pending, Server};
pub use key::{KeyPair, Signature, random};
pub use lock::{ByteLock, LockKind, LockOwner, Span};
pub use mirror::{Lead, MirrorInfo, MirrorOrder, Promoted, Promotion, Report};
pub use mode::{Claim, Holder, LockInfo, Mode};
pub use name::Name;
pub use plain_name::PlainName;
pub use quota::{Quota, Usage};
pub use ration::{Portion, Ration, is_fair};
pub use rights::{Access, Rights, UnknownRight};
pub use server::{Mounts, ServerInfo, VolumeInfo};
pub use throttle::Throttle;
pub use token::{Token, TokenError};
pub use transaction::{Acknowledgement, Outcome, Party, Stage, TransactionId, Unfinished, Verdict};
pub use user::{Password, UserInfo};
pub use versions::{Conflicts, Difference, DifferenceKind, SnapshotInfo};
