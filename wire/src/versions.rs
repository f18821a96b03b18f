//! Snapshots and forks, as listings show them.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Escaped, PlainName, Timestamp, TreePath};

/// A snapshot, as a listing shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotInfo {
    /// Counts up within the volume.
    pub number: u64,
    pub name: PlainName,
    pub created: Timestamp,
    #[doc(hidden)]
    #[serde(skip)]
    pub non_exhaustive: (),
}

/// One way in which a tree differs from an earlier state of it, as a fork does from its base. A rename is a removal and an addition.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Difference {
    /// From the fork's root, or from the watched folder.
    pub path: Vec<u8>,
    pub kind: DifferenceKind,
    #[doc(hidden)]
    #[serde(skip)]
    pub non_exhaustive: (),
}

impl Difference {
    #[doc(hidden)]
    pub fn at(path: &TreePath, kind: DifferenceKind) -> Self {
        Self { path: [&b"/"[..], &path.to_bytes()].concat(), kind, non_exhaustive: () }
    }
}

/// What has become of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum DifferenceKind {
    Added,
    Removed,
    /// The name leads to another object.
    Replaced,
    /// The object has other content or attributes.
    Modified,
}

/// Where a fork and its original have both been changed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conflicts {
    pub fork: PlainName,
    /// From the fork's root, in order.
    pub paths: Vec<Vec<u8>>,
    /// How many more there are than fit in a reply.
    pub left_out: u64,
    #[doc(hidden)]
    #[serde(skip)]
    pub non_exhaustive: (),
}

impl fmt::Display for Conflicts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the fork `{}` and its original have both changed:", self.fork)?;
        self.paths.iter().try_for_each(|path| write!(f, "\n  {}", Escaped(path)))?;
        if self.left_out > 0 { write!(f, "\n  and {} more", self.left_out) } else { Ok(()) }
    }
}
