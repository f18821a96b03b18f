//! Where each walk of a tree has got to.

use std::collections::VecDeque;
use std::sync::Arc;

use helixfs_wire::op::WalkOptions;
use helixfs_wire::{GrantId, ObjectId, TreePath};
use parking_lot::Mutex;

use super::Isolation;
use crate::access::View;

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
