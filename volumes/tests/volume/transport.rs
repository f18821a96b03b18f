//! A direct call.

use std::sync::Arc;

use helixfs_volumes::Volume;
use helixfs_wire::Agent;

pub const RIGHTS_SEEDS: std::ops::Range<u64> = 0..16;

pub struct Transport(Arc<Volume>);

impl Transport {
    pub fn to(volume: &Arc<Volume>) -> Self {
        Self(Arc::clone(volume))
    }

    pub fn agent(&self) -> Arc<dyn Agent> {
        self.0.new_agent()
    }
}
