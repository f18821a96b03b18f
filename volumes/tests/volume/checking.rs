//! What the rig's users ask of a check.

use helixfs_wire::{CheckOptions, Finding, Health, op};

use crate::rig::User;

pub const REPAIR: CheckOptions = CheckOptions { repair: true, rate: None };

impl User {
    pub fn check(&self) -> Vec<Finding> {
        self.volume.check(CheckOptions::default()).unwrap()
    }

    pub fn repair(&self) -> Vec<Finding> {
        self.volume.check(REPAIR).unwrap()
    }

    pub fn health(&self) -> Health {
        self.ask(op::GetHealth { token: self.token }).unwrap()
    }
}
