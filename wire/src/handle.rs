//! The binary form of a capability.

use serde::{Deserialize, Serialize};

use crate::{ObjectId, Seal, ViewId, VolumeId};

const LAYOUT: u8 = 1;

/// A sealed reference to one object in one view. It is also the NFS file handle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handle {
    pub volume: VolumeId,
    pub view: ViewId,
    pub object: ObjectId,
    pub seal: Seal,
}

impl Handle {
    /// The length of [`Handle::to_bytes`].
    pub const LENGTH: usize = 49;

    pub fn to_bytes(&self) -> [u8; Self::LENGTH] {
        let mut bytes = [LAYOUT; Self::LENGTH];
        bytes[1..17].copy_from_slice(&self.volume.0);
        bytes[17..25].copy_from_slice(&self.view.0.to_le_bytes());
        bytes[25..33].copy_from_slice(&self.object.0.to_le_bytes());
        bytes[33..].copy_from_slice(&self.seal.0);
        bytes
    }

    /// Checks the layout only. The volume checks the seal.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (volume, rest) = bytes.strip_prefix(&[LAYOUT])?.split_first_chunk()?;
        let (view, rest) = rest.split_first_chunk()?;
        let (object, seal) = rest.split_first_chunk()?;
        Some(Self {
            volume: VolumeId(*volume),
            view: ViewId(u64::from_le_bytes(*view)),
            object: ObjectId(u64::from_le_bytes(*object)),
            seal: Seal(seal.try_into().ok()?),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_exact_layout_reads_back() {
        let handle =
            Handle { volume: VolumeId([1; 16]), view: ViewId(2), object: ObjectId(3), seal: Seal([4; 16]) };
        let mut bytes = handle.to_bytes().to_vec();
        assert_eq!(Handle::from_bytes(&bytes), Some(handle));
        assert_eq!(Handle::from_bytes(&bytes[..Handle::LENGTH - 1]), None);
        assert_eq!(Handle::from_bytes(&[&bytes[..], &[0]].concat()), None);
        bytes[0] += 1;
        assert_eq!(Handle::from_bytes(&bytes), None);
    }
}
