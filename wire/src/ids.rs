//! Identifiers. A volume never gives the same number to two things of one kind.

use std::fmt;
use std::str::FromStr;

use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use serde::{Deserialize, Serialize};

macro_rules! numeric_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

numeric_id! {
    /// A file, directory or other object within its volume.
    ObjectId
}
numeric_id! {
    /// A grant within its volume. It is no secret.
    GrantId
}
numeric_id! {
    /// How an object was reached. A grant's view of the live tree has the grant's own number.
    ViewId
}
numeric_id! {
    /// An open object. The client picks the number, which has meaning only to its own agent.
    OpenId
}
numeric_id! {
    /// A lock, as an administrator lists and breaks it.
    LockId
}

/// The fingerprint of a volume's public key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct VolumeId(pub [u8; 16]);

/// Servers and gateways are known by their keys too. A server answers under its own fingerprint as
/// a volume does, and its administrator's token carries it.
pub type Fingerprint = VolumeId;

impl FromStr for VolumeId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bytes = HEXLOWER_PERMISSIVE.decode(text.trim().as_bytes()).ok();
        bytes.and_then(|bytes| bytes.try_into().ok()).map(Self).ok_or("expected 32 hexadecimal digits")
    }
}

impl fmt::Display for VolumeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        HEXLOWER.encode_write(&self.0, f)
    }
}

impl fmt::Debug for VolumeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The keyed digest that makes a token or a handle unforgeable. It is never printed.
#[derive(Clone, Copy, Eq, Serialize, Deserialize)]
pub struct Seal(pub [u8; 16]);

impl PartialEq for Seal {
    /// Compares as one word, so that the time taken does not tell how much of a guess was right.
    fn eq(&self, other: &Self) -> bool {
        std::hint::black_box(u128::from_ne_bytes(self.0) ^ u128::from_ne_bytes(other.0)) == 0
    }
}

impl fmt::Debug for Seal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
