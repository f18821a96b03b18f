//! Tokens, rights, modes, and the requests and replies of the standard server interface. It does no I/O.
//!
//! This crate is a part of helixfs and has no stable interface of its own. Programs use `helixfs-protocol`, which
//! re-exports the items that stay the same from release to release. Their enums are `non_exhaustive`. Their structs have a
//! hidden field of that name instead, as the attribute would keep the server's crates from building them.

mod added_fields;
mod archive;
mod attributes;
pub mod blocks;
mod bundle;
mod caller;
pub mod descriptors;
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
mod mirror;
mod mode;
mod name;
pub mod op;
mod quota;
mod rights;
mod server;
mod throttle;
mod token;
mod transaction;
pub mod tree_path;
mod user;
mod versions;

pub use added_fields::or_default;
pub use archive::{ArchiveState, Residency};
pub use attributes::{
    Attributes, Before, Change, Device, Kind, Node, SetTime, Settings, Stamp, Timestamp, WriteEpoch,
};
pub use bundle::{Member, MemberRevoker, Revoker, Revokers};
pub use caller::{Caller, ClientRecordId, Groups, Identity, Owner, RequestId};
pub use error::{Error, Refusal, Result};
pub use escaped::{Escaped, Sanitized};
pub use feed::{Extent, FeedInfo, FeedKind, Point, VolumeKeys};
pub use grant::{GrantInfo, Role, Standing, Terms};
pub use handle::Handle;
pub use health::{
    BackupState, CheckOptions, CheckStage, CheckState, CheckSummary, DiskUse, Finding, Health, Location,
    SpaceUse,
};
pub use ids::{
    Fingerprint, GrantId, LockId, ObjectId, OpenId, PlainName, Seal, TransactionId, ViewId, VolumeId,
};
pub use interface::{Agent, Pending, Server};
pub use key::{KeyPair, Signature, fingerprint, random};
pub use lock::{ByteLock, LockKind, LockOwner, Span};
pub use mirror::{
    ArbiterId, FollowReply, Leadership, MirrorConfig, MirrorInfo, MirrorStanding, Promoted, Promotion,
    Rejoined, ReplicationState, Report, Shipment, mirror_name, mirror_suffix,
};
pub use mode::{Claim, Holder, LockInfo, Mode};
pub use name::Name;
pub use op::Operation;
pub use quota::{Quota, Usage};
pub use rights::{Access, Rights, UnknownRight};
pub use server::{Mounts, ServerInfo, VolumeInfo};
pub use throttle::Throttle;
pub use token::{Token, TokenError};
pub use transaction::{Acknowledgement, Decision, Outcome, Participant, Stage, Unfinished};
pub use tree_path::{Seek, TreePath};
pub use user::{Password, UserInfo};
pub use versions::{Conflicts, Difference, DifferenceKind, SnapshotInfo};
