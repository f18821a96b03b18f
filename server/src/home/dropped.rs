//! The mirrors that a user has removed from their volumes. One that was out of reach still takes itself to be in sync,
//! so without an arbiter this is the only record that it is not.

use anyhow::Result;
use helixfs_wire::VolumeId;
use serde::{Deserialize, Serialize};

use super::folder::Folder;

#[derive(Default, Serialize, Deserialize)]
pub struct Dropped {
    /// What the volume called them.
    mirrors: Vec<String>,
}

pub type DroppedMirrors = Folder<VolumeId, Dropped>;

impl DroppedMirrors {
    pub fn open() -> Result<Self> {
        Ok(Self(super::folder()?.join("dropped-mirrors"), Default::default()))
    }

    /// A mirror is known by the end of its name.
    pub fn has(&self, volume: VolumeId, suffix: &str) -> Result<bool> {
        Ok(self.find(&volume)?.is_some_and(|dropped| dropped.mirrors.iter().any(|it| it.ends_with(suffix))))
    }

    pub fn set(&self, volume: VolumeId, mirror: &str, is_dropped: bool) -> Result<()> {
        if self.has(volume, mirror)? == is_dropped {
            return Ok(());
        }
        let mut dropped = self.find(&volume)?.unwrap_or_default();
        dropped.mirrors.retain(|other| !other.ends_with(mirror));
        dropped.mirrors.extend(is_dropped.then(|| mirror.to_owned()));
        self.put(&volume, &dropped)
    }
}
