//! The terms on which something is shared.

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{GrantId, ObjectId, Owner, PlainName, Quota, Rights, Timestamp, Usage};

/// One grant's own limits. Those of its ancestors apply as well.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    pub rights: Rights,
    pub expires: Option<Timestamp>,
    /// Where clients may be. Empty means anywhere.
    pub networks: Vec<IpNet>,
    /// The user that every client is taken to be, whatever it claims.
    pub user: Option<Owner>,
    pub quota: Quota,
    /// The holder may read the share as it was in each snapshot.
    pub history: bool,
    pub label: String,
    /// The configured export that this grant backs, if it does.
    pub export: Option<String>,
}

impl From<Rights> for Terms {
    fn from(rights: Rights) -> Self {
        Self {
            rights,
            expires: None,
            networks: Vec::new(),
            user: None,
            quota: Quota::NONE,
            history: false,
            label: String::new(),
            export: None,
        }
    }
}

/// How a grant is held.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Role {
    /// By whoever has its token.
    Share,
    /// By whoever reaches the directory entry that names this object. It has no token.
    Link(ObjectId),
    /// By a user, through their logins. It has no token.
    Standing(PlainName),
    /// By whoever has its token, which stands in for its parent: a standing grant.
    Login,
    /// By whoever has its token, which opens the fork of this name. The fork ends with it.
    Fork(PlainName),
    /// By the holders of a bundle. Its inode numbers are mixed with `salt`, as they share a mount with
    /// those of other volumes.
    Member { salt: u64 },
    /// By whoever has its token, which opens the list of members and nothing else. A holder can only close
    /// it, so that whoever gave it can still find and end the members.
    Bundle { is_closed: bool },
}

/// A grant as a listing shows it. The token cannot be worked out from this.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GrantInfo {
    pub id: GrantId,
    pub parent: GrantId,
    /// The links crossed on the way from the parent's root to its own. It ends with any of them.
    pub via: Vec<GrantId>,
    pub role: Role,
    pub root: ObjectId,
    /// The snapshot that its root is in.
    pub snapshot: Option<PlainName>,
    /// Where its root is now, from the root of whoever asks. `None` if that is gone, or out of
    /// their sight.
    pub path: Option<Vec<u8>>,
    /// Where a link has been put, in the same form as `path`.
    pub link_path: Option<Vec<u8>>,
    pub created: Timestamp,
    /// When the grant was last used, to the second. A crash may lose the last minute of use.
    pub last_used: Option<Timestamp>,
    pub terms: Terms,
    #[doc(hidden)]
    #[serde(skip)]
    pub non_exhaustive: (),
}

/// What a token amounts to, once its ancestors' limits have been applied.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    /// The grant from which the token's shares descend: its own, or for a login the user's.
    pub giver: GrantId,
    /// The user's name, if the token is a login.
    pub login: Option<PlainName>,
    pub rights: Rights,
    pub expires: Option<Timestamp>,
    pub user: Option<Owner>,
    pub history: bool,
    /// What the share holds, including what its forks have added.
    pub usage: Usage,
    /// For a fork's own token, what the fork counts for in its maker's quota.
    pub fork: Option<Usage>,
    /// The quota of the grant `giver` itself, and not that of an ancestor.
    pub quota: Quota,
    #[doc(hidden)]
    #[serde(skip)]
    pub non_exhaustive: (),
}
