//! What a user has done about each volume's mirrors. Without an arbiter, nothing else records it.

use anyhow::Result;
use helixfs_wire::VolumeId;
use serde::{Deserialize, Serialize};

use super::folder::Folder;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// The addresses of the primary and its mirrors, any of which may be the primary now.
    pub servers: Vec<String>,
    /// What the volume called the mirrors that were removed. One that was out of reach still takes itself to be in sync.
    pub dropped: Vec<String>,
}

pub type KnownMirrors = Folder<VolumeId, Record>;

impl KnownMirrors {
    pub fn open() -> Result<Self> {
        Ok(Self(super::folder()?.join("mirrors"), Default::default()))
    }

    pub fn of(&self, volume: VolumeId) -> Result<Record> {
        Ok(self.find(&volume)?.unwrap_or_default())
    }

    pub fn update(&self, volume: VolumeId, change: impl FnOnce(&mut Record)) -> Result<()> {
        let earlier = self.of(volume)?;
        let mut record = earlier.clone();
        change(&mut record);
        for list in [&mut record.servers, &mut record.dropped] {
            list.sort();
            list.dedup();
        }
        if record == earlier { Ok(()) } else { self.put(&volume, &record) }
    }
}
