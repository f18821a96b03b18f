//! What is known about an object, and what may be set.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::Handle;

const NANOS_PER_SECOND: u32 = 1_000_000_000;

/// An instant, counted from 1970 in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp {
    pub seconds: i64,
    /// Below one billion. Its encoding has a fixed width, so that a record's size does not depend on the clock.
    #[serde(with = "postcard::fixint::le")]
    pub nanos: u32,
}

impl Timestamp {
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    pub fn is_valid(self) -> bool {
        self.nanos < NANOS_PER_SECOND
    }

    /// The instant one nanosecond later.
    pub fn successor(self) -> Self {
        match self.nanos + 1 {
            NANOS_PER_SECOND.. => Self { seconds: self.seconds.saturating_add(1), nanos: 0 },
            nanos => Self { nanos, ..self },
        }
    }

    /// `None` if this machine's clock type cannot hold it.
    pub fn to_system_time(self) -> Option<SystemTime> {
        let whole = Duration::from_secs(self.seconds.unsigned_abs());
        let base =
            if self.seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        base?.checked_add(Duration::from_nanos(self.nanos.into()))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let second = i128::from(NANOS_PER_SECOND);
        Self { seconds: nanos.div_euclid(second) as i64, nanos: nanos.rem_euclid(second) as u32 }
    }
}

/// The type of a file system object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharacterDevice,
    BlockDevice,
}

/// The numbers of a device node. The server only stores them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Device {
    pub major: u32,
    pub minor: u32,
}

/// What `stat` shows of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    pub kind: Kind,
    /// The low twelve bits of a POSIX mode.
    pub mode: u32,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    /// Bytes of content that are not holes, in whole blocks.
    pub used: u64,
    pub device: Device,
    /// Differs between grants, so that a kernel never takes two shares for one.
    pub filesystem: u64,
    /// Differs for each chain of links through which the object is reached.
    pub inode: u64,
    /// The object was reached through a link, so removing that name would remove only the link.
    pub linked: bool,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    /// Moves forward with every change to the object, even if the clock does not.
    pub changed: Timestamp,
    pub created: Timestamp,
    #[doc(hidden)]
    #[serde(skip)]
    pub non_exhaustive: (),
}

impl Attributes {
    /// Those of an empty object with one name, and zeros for the rest.
    #[doc(hidden)]
    pub fn blank(kind: Kind) -> Self {
        let (mode, uid, gid, size, used, device, filesystem, inode, linked) = Default::default();
        let [accessed, modified, changed, created] = [Timestamp::default(); 4];
        Self {
            kind,
            mode,
            links: 1,
            uid,
            gid,
            size,
            used,
            device,
            filesystem,
            inode,
            linked,
            accessed,
            modified,
            changed,
            created,
            non_exhaustive: (),
        }
    }
}

/// An object that a request reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    pub handle: Handle,
    pub attributes: Attributes,
    #[doc(hidden)]
    #[serde(skip)]
    pub non_exhaustive: (),
}

/// Enough of an object's earlier state for a client to tell whether its cache was current.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Before {
    pub size: u64,
    pub modified: Timestamp,
    pub changed: Timestamp,
}

/// An object just before and just after a request, with no other change between the two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    /// Absent when the request had already run.
    pub before: Option<Before>,
    pub after: Attributes,
    pub stamp: Stamp,
    #[doc(hidden)]
    #[serde(skip)]
    pub non_exhaustive: (),
}

/// A value that changes after any event that may have lost changes which were not yet stable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct WriteEpoch(pub [u8; 8]);

/// A change's position in the order of all changes. A crash loses only the end of that order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub epoch: WriteEpoch,
    pub sequence: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SetTime {
    /// The server's present time.
    Now,
    To(Timestamp),
}

/// Attributes to set. A field that is `None` leaves its attribute as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<SetTime>,
    pub modified: Option<SetTime>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_before_1970_keep_their_nanoseconds() {
        let time = UNIX_EPOCH - Duration::from_millis(1250);
        assert_eq!(Timestamp::from(time), Timestamp { seconds: -2, nanos: 750_000_000 });
        assert_eq!(Timestamp::from(time).to_system_time(), Some(time));
    }

    #[test]
    fn the_successor_carries_into_seconds() {
        let last = Timestamp { seconds: 4, nanos: 999_999_999 };
        assert_eq!(last.successor(), Timestamp { seconds: 5, nanos: 0 });
    }
}
