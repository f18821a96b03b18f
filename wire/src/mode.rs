//! The six modes in which an object is opened, and who holds one.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Escaped, GrantId, LockId, PlainName, Rights, Timestamp};

/// How an instance is opened: to read or to write, and on a copy, on the original or exclusively.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    /// RC: a frozen version.
    ReadCopy,
    /// WC: a version that may be changed, but never committed.
    WriteCopy,
    /// RO: a frozen version, taken while no update was pending.
    ReadOriginal,
    /// WO: the one pending update. Others go on reading the last version.
    WriteOriginal,
    /// RX: keeps all others out.
    ReadExclusive,
    /// WX: the one pending update, which keeps all others out.
    WriteExclusive,
}

impl Mode {
    pub const ALL: [Self; 6] = [
        Self::ReadCopy,
        Self::WriteCopy,
        Self::ReadOriginal,
        Self::WriteOriginal,
        Self::ReadExclusive,
        Self::WriteExclusive,
    ];

    /// Whether this may be opened while `held` is. The relation is not symmetric.
    pub fn may_join(self, held: Self) -> bool {
        match (self, held) {
            (Self::ReadExclusive | Self::WriteExclusive, _) => false,
            (_, Self::ReadExclusive | Self::WriteExclusive) => false,
            (Self::ReadOriginal | Self::WriteOriginal, Self::WriteOriginal) => false,
            (_, Self::ReadCopy | Self::WriteCopy | Self::ReadOriginal | Self::WriteOriginal) => true,
        }
    }

    /// Whether the instance's own version may be changed.
    pub fn writes(self) -> bool {
        self == Self::WriteCopy || self.commits()
    }

    pub fn commits(self) -> bool {
        matches!(self, Self::WriteOriginal | Self::WriteExclusive)
    }

    /// The right that opening takes. A mode that can keep readers or writers out for good takes `w`.
    pub fn right(self) -> Rights {
        if self.commits() || self == Self::ReadExclusive { Rights::WRITE } else { Rights::READ }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["RC", "WC", "RO", "WO", "RX", "WX"][*self as usize])
    }
}

impl FromStr for Mode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = Self::ALL.into_iter().find(|mode| mode.to_string().eq_ignore_ascii_case(text.trim()));
        found.ok_or("expected rc, wc, ro, wo, rx or wx")
    }
}

/// A mode, and who holds it or asks for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub mode: Mode,
    pub holder: Holder,
    /// The mode has been asked for, and not granted yet.
    pub waiting: bool,
    #[doc(hidden)]
    #[serde(skip)]
    pub non_exhaustive: (),
}

/// Who holds a lock, or waits for one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Holder {
    Client {
        grant: GrantId,
        /// The user from whom the grant descends.
        user: Option<PlainName>,
        address: Option<IpAddr>,
        /// What the client says of itself. Nothing has checked it.
        note: String,
    },
    /// The instance that all mounts of a file share, which stays while they hold byte-range locks.
    Mounts,
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Client { grant, user, address, note } = self else {
            return f.write_str("mounts that hold byte-range locks");
        };
        write!(f, "grant {grant}")?;
        user.iter().try_for_each(|user| write!(f, " of {user}"))?;
        address.iter().try_for_each(|address| write!(f, " at {address}"))?;
        if note.is_empty() { Ok(()) } else { write!(f, " ({})", Escaped(note.as_bytes())) }
    }
}

impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = if self.waiting { "awaited" } else { "held" };
        write!(f, "{state} in mode {} by {}", self.mode, self.holder)
    }
}

/// A lock as an administrator sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockInfo {
    pub id: LockId,
    /// From the root of whoever asks. `None` if the object has no name any more.
    pub path: Option<Vec<u8>>,
    pub claim: Claim,
    /// When the lock was taken. It is not known for mounts.
    pub since: Option<Timestamp>,
    /// Opens that wait for the object.
    pub waiters: u32,
    #[doc(hidden)]
    #[serde(skip)]
    pub non_exhaustive: (),
}
