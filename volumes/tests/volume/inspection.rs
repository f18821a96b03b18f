//! Checks a volume, and looks at its files.

use helixfs_store::disk::Disk;
use helixfs_wire::{CheckOptions, Finding, Health, op};

use crate::rig::User;

pub const REPAIR: CheckOptions = CheckOptions { repair: true, rate: None, accepts_loss: true };

impl User {
    pub fn check(&self) -> Vec<Finding> {
        self.volume.check(CheckOptions::default()).unwrap()
    }

    pub fn repair(&self) -> Vec<Finding> {
        self.volume.check(REPAIR).unwrap()
    }

    /// The names of the log's files, oldest first.
    pub fn segments(&self) -> Vec<String> {
        self.disk.names().unwrap().into_iter().filter(|name| name.starts_with("segment-")).collect()
    }

    /// Includes the cached copies of archived segments.
    pub fn log_bytes(&self) -> u64 {
        let names = self.disk.names().unwrap().into_iter();
        let segments = names.filter(|name| name.starts_with("segment-") || name.starts_with("cold-"));
        segments.map(|name| self.disk.open(&name).unwrap().length().unwrap()).sum()
    }

    pub fn health(&self) -> Health {
        self.ask(op::GetHealth { token: self.token }).unwrap()
    }
}
