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

/// The id of a server or gateway, which is the fingerprint of its public key. A server answers under it as a volume
/// does under its own id, and its administrator's token carries it.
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

/// Names a commit across volumes (a two-phase commit). The volume that decides it picks the number at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TransactionId {
    /// The volume that decides, which is the one with the lowest id.
    pub first: VolumeId,
    pub number: [u8; 16],
}

impl TransactionId {
    pub fn to_bytes(self) -> [u8; 32] {
        std::array::from_fn(|index| [self.first.0, self.number][index / 16][index % 16])
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (first, number) = bytes.split_first_chunk()?;
        Some(Self { first: VolumeId(*first), number: number.try_into().ok()? })
    }
}

impl fmt::Display for TransactionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.first, VolumeId(self.number))
    }
}

impl FromStr for TransactionId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let halves = text.split_once('-').and_then(|(first, number)| {
            Some(Self { first: first.parse().ok()?, number: number.parse::<Fingerprint>().ok()?.0 })
        });
        halves.ok_or("expected a transaction as `helixfs txn list` shows it")
    }
}

/// Names a user, volume, snapshot or fork: ASCII letters and digits, and after the first also `.`, `_` and `-`. Such a
/// name is safe as a file name, in a shell and in a log.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct PlainName(pub(crate) String);

impl PlainName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for PlainName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
