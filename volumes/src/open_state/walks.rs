//! Where each walk of a tree has got to.

use std::collections::VecDeque;
use std::sync::Arc;

use helixfs_net::{Allocation, FairShare};
use helixfs_wire::op::WalkOptions;
use helixfs_wire::{Error, GrantId, ObjectId, Result, TreePath};
use parking_lot::Mutex;

use super::Isolation;
use crate::access::View;
use crate::limits;

pub struct Walk {
    pub top: (View, ObjectId),
    /// Its parts are in `position`.
    pub options: WalkOptions,
    pub isolation: Option<Arc<Isolation>>,
    /// Taken after the store's lock.
    pub position: Mutex<Position>,
}

pub struct Position {
    pub parts: VecDeque<(TreePath, u32)>,
    /// The folders that the walk is in, outermost first.
    pub levels: Vec<Level>,
    pub memory: Allocation,
}

impl Position {
    pub fn charge(&mut self) -> Result<()> {
        let parts = self.parts.iter().map(|(path, _)| size_of::<(TreePath, u32)>() + path.byte_count());
        let levels = self.levels.iter().map(|level| size_of::<Level>() + level.path.byte_count());
        let fits = self.memory.resize(parts.chain(levels).sum());
        fits.then_some(()).ok_or_else(|| Error::too_many("bytes in the paths of walks"))
    }
}

pub struct WalkMemory(pub FairShare<GrantId>);

impl Default for WalkMemory {
    fn default() -> Self {
        Self(FairShare::new(limits::WALK_BYTES))
    }
}

pub struct Level {
    pub view: View,
    pub folder: ObjectId,
    pub path: TreePath,
    /// The least name that has not been visited.
    pub next: Vec<u8>,
    /// How many levels below its entries are wanted.
    pub depth: u32,
}

impl Walk {
    pub fn grant(&self) -> GrantId {
        self.top.0.route.grant
    }
}
