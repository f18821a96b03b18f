//! How much a share holds, and how much it may.

use std::ops::Add;

use serde::{Deserialize, Serialize};

/// What lies below a folder, whoever put it there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// Content in whole blocks, and extended attributes. A copy counts in full.
    pub bytes: u64,
    pub objects: u64,
}

impl Usage {
    /// Subtracts, and stops at zero.
    pub fn less(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.saturating_sub(other.bytes),
            objects: self.objects.saturating_sub(other.objects),
        }
    }
}

impl Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.saturating_add(other.bytes),
            objects: self.objects.saturating_add(other.objects),
        }
    }
}

/// The usage beyond which a grant's holders cannot fill its share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quota {
    pub bytes: Option<u64>,
    pub objects: Option<u64>,
}

impl Quota {
    pub const NONE: Self = Self { bytes: None, objects: None };

    /// Whether a change may go ahead. One that adds nothing always may.
    pub fn allows(self, before: Usage, after: Usage) -> bool {
        let fits =
            |limit: Option<u64>, before: u64, after| limit.is_none_or(|limit| after <= limit.max(before));
        fits(self.bytes, before.bytes, after.bytes) && fits(self.objects, before.objects, after.objects)
    }
}
