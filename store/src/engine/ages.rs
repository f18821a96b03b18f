//! Cleaning leaves gaps in the log. A file that is pieced together from both sides of one may lack a change made
//! in it, and so be a version that never was.

use std::collections::{BTreeMap, BTreeSet};

use crate::format::tables::{NODES, OBJECTS};
use crate::format::{NodeId, Object, RawKey, TreeNode};
use crate::index::decode_stored;

/// For each node, how many gaps lie before the last commit that wrote it, and before the last that pointed at it.
#[derive(Default)]
pub struct Ages(BTreeMap<NodeId, Age>);

#[derive(Default)]
struct Age {
    written: Option<usize>,
    held: Option<usize>,
}

impl Ages {
    pub fn note(&mut self, key: &RawKey, value: Option<&[u8]>, gaps: usize) {
        let mut hold = |node| self.0.entry(node).or_default().held = Some(gaps);
        match (key.table, value) {
            (OBJECTS, Some(value)) => {
                let object = decode_stored::<Object>(key, value).ok().flatten();
                object.and_then(|object| object.root_node()).into_iter().for_each(hold);
            }
            (NODES, Some(value)) => {
                let node = decode_stored::<TreeNode>(key, value).ok().flatten();
                node.iter().flat_map(|node| node.body.children()).for_each(|child| hold(child.node));
                self.0.entry(key.into()).or_default().written = Some(gaps);
            }
            (NODES, None) => _ = self.0.remove(&key.into()),
            _ => {}
        }
    }

    /// The nodes that a gap parts from their holders.
    pub fn parted(self) -> BTreeSet<NodeId> {
        let is_parted = |age: &Age| age.written.zip(age.held).is_some_and(|(written, held)| written != held);
        self.0.into_iter().filter(|(_, age)| is_parted(age)).map(|(node, _)| node).collect()
    }
}
