//! A bundle is one token for folders on several volumes. Each is shared as a *member*, and one volume
//! keeps the list, which a mount shows as a folder.

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use crate::{GrantId, Handle, Name, Node, ObjectId, Seal, Token, VolumeId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Member {
    pub name: Name,
    pub token: Token,
    /// The member's root, as it was when the bundle was made.
    pub root: Node,
    /// Where its volume was found then.
    pub address: Option<String>,
}

/// Ends a member or closes a bundle, from anywhere, and can do nothing else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revoker {
    pub volume: VolumeId,
    pub grant: GrantId,
    seal: Seal,
}

/// What it takes to end a bundle. Revokers are hashes of the tokens, so whoever gave the bundle's maker a share can end
/// the whole bundle without gaining its members on other volumes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Revokers {
    pub bundle: Revoker,
    pub members: Vec<MemberRevoker>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberRevoker {
    pub name: Name,
    pub revoker: Revoker,
    pub address: Option<String>,
}

impl Token {
    /// The token cannot be worked out from its revoker.
    #[doc(hidden)]
    pub fn revoker(&self) -> Revoker {
        let hash = digest(&SHA256, &[&b"helixfs revoker"[..], &self.seal.0].concat());
        Revoker {
            volume: self.volume,
            grant: self.grant,
            seal: Seal(std::array::from_fn(|index| hash.as_ref()[index])),
        }
    }
}

impl ObjectId {
    /// The folder that lists a bundle's members. It has no record.
    pub const BUNDLE: Self = Self(1 << 60);
}

impl Handle {
    /// Whether this is a bundle's folder. A walk from there ends at a member, which may be in another volume.
    pub fn is_bundle(&self) -> bool {
        self.object == ObjectId::BUNDLE
    }
}
