//! The terms on which something is shared.

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{GrantId, ObjectId, Owner, Rights, Timestamp};

/// One grant's own limits. Those of its ancestors apply as well.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    pub rights: Rights,
    pub expires: Option<Timestamp>,
    /// Where clients may be. Empty means anywhere.
    pub networks: Vec<IpNet>,
    /// The user that every client is taken to be, whatever it claims.
    pub user: Option<Owner>,
    pub label: String,
    /// The configured export that this grant backs, if it does.
    pub export: Option<String>,
}

impl From<Rights> for Terms {
    fn from(rights: Rights) -> Self {
        Self { rights, expires: None, networks: Vec::new(), user: None, label: String::new(), export: None }
    }
}

/// A grant as a listing shows it. The token cannot be worked out from this.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GrantInfo {
    pub id: GrantId,
    pub parent: GrantId,
    pub root: ObjectId,
    /// Where its root is now, from the root of whoever asks. `None` if that is gone, or out of
    /// their sight.
    pub path: Option<Vec<u8>>,
    pub created: Timestamp,
    pub terms: Terms,
}
