//! Segments, their file names, and addresses within them.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The log's segments have the upper half of the numbers. The lower half is for data packed for the archive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SegmentId(pub u32);

impl SegmentId {
    /// Set in the number of each segment of the log.
    pub const LOG: u32 = 1 << 31;
    /// No log gets this far. A mirror has its own, empty log here.
    pub const LAST: Self = Self(u32::MAX);

    pub fn is_cold(self) -> bool {
        self.0 < Self::LOG
    }

    pub fn start(self) -> Address {
        Address(u64::from(self.0) << 32)
    }

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// A byte of the log: the segment in the high half, and the offset within it in the low half.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Address(pub u64);

impl Address {
    pub const FIRST: Self = Self((SegmentId::LOG as u64 + 1) << 32);

    pub fn segment(self) -> SegmentId {
        SegmentId((self.0 >> 32) as u32)
    }

    pub fn offset(self) -> u64 {
        self.0 & u64::from(u32::MAX)
    }

    pub fn plus(self, bytes: usize) -> Self {
        Self(self.0.saturating_add(bytes as u64))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "byte {} of {}", self.offset(), segment_file(self.segment()))
    }
}

pub fn segment_file(segment: SegmentId) -> String {
    let prefix = if segment.is_cold() { "cold" } else { "segment" };
    format!("{prefix}-{:08x}", segment.0 & !SegmentId::LOG)
}

pub fn segment_of_file(name: &str) -> Option<SegmentId> {
    let number = u32::from_str_radix(name.split_once('-')?.1, 16).ok()?;
    [number, number | SegmentId::LOG]
        .map(SegmentId)
        .into_iter()
        .find(|segment| segment_file(*segment) == name)
}
