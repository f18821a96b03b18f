//! The helixfs client library.
//!
//! Programs start at [`client::Client`], which has a [`Token`] and works by path. A path leads to a [`Handle`], and
//! the requests in [`op`] name objects by handle.
//!
//! All that is shown here keeps working in later releases. The feature `internal` adds what the other crates of helixfs
//! need: the whole of the standard server interface, its transports and the request pipeline. That can change at any time.
#![cfg_attr(
    not(feature = "internal"),
    allow(dead_code, unused_imports, reason = "only the other crates use it")
)]

/// Makes items public with the feature `internal`, and keeps them to this crate without it.
macro_rules! internal {
    ($($item:tt)*) => {
        #[cfg(feature = "internal")]
        pub $($item)*;
        #[cfg(not(feature = "internal"))]
        pub(crate) $($item)*;
    };
}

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
mod lock;
mod mirror;
mod mode;
mod name;
pub mod op;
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

// Not through the macro, in which rustfmt would not find their files.
#[cfg(feature = "internal")]
pub mod limits;
#[cfg(not(feature = "internal"))]
mod limits;
#[cfg(feature = "internal")]
pub mod meters;
#[cfg(not(feature = "internal"))]
mod meters;
#[cfg(feature = "internal")]
pub mod network;
#[cfg(not(feature = "internal"))]
mod network;
#[cfg(feature = "internal")]
pub mod pipeline;
#[cfg(not(feature = "internal"))]
mod pipeline;

pub use attributes::{
    Attributes, Before, Change, Device, Kind, Node, SetTime, Settings, Stamp, Timestamp, WriteEpoch,
};
pub use caller::Owner;
pub use error::{Error, Refusal, Result};
pub use grant::{GrantInfo, Role, Standing, Terms};
pub use handle::Handle;
pub use ids::{Fingerprint, GrantId, LockId, ObjectId, OpenId, Seal, ViewId, VolumeId};
pub use interface::Operation;
pub use mode::{Claim, Holder, LockInfo, Mode};
pub use name::Name;
pub use plain_name::PlainName;
pub use quota::{Quota, Usage};
pub use rights::{Rights, UnknownRight};
pub use server::{Mounts, ServerInfo};
pub use token::{Token, TokenError};
pub use transaction::TransactionId;
pub use user::{Password, UserInfo};
pub use versions::{Conflicts, Difference, DifferenceKind, SnapshotInfo};

internal!(use archive::{ArchiveState, Whereabouts});
internal!(use bundle::{Member, MemberRevoker, Revoker, Revokers});
internal!(use caller::{Caller, Groups, Identity, RequestId, Tenant});
internal!(use escaped::{Defused, Escaped});
internal!(use feed::{Extent, FeedInfo, FeedKind, Point, VolumeKeys});
internal!(use health::{CheckOptions, CheckStage, CheckState, CheckSummary, Finding, Health, Site});
internal!(use interface::{Agent, Pending, Server});
internal!(use key::{KeyPair, Signature, random});
internal!(use lock::{ByteLock, LockKind, LockOwner, Span});
internal!(use mirror::{Lead, MirrorInfo, MirrorOrder, Promoted, Promotion, Report});
internal!(use ration::{Portion, Ration, is_fair});
internal!(use rights::Access);
internal!(use server::VolumeInfo);
internal!(use throttle::Throttle);
internal!(use transaction::{Acknowledgement, Outcome, Party, Stage, Unfinished, Verdict});
