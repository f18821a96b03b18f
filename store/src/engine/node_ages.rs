//! Compaction leaves gaps in the log. A file that salvage pieces together from both sides of a gap may lack a change
//! made in the gap, and so be a version that never existed.

use std::collections::{BTreeMap, BTreeSet};

use crate::format::tables::{NODES, OBJECTS};
use crate::format::{NodeId, Object, RawKey, TreeNode};
use crate::index::decode_stored;

/// For each node, how many gaps lie before the last commit that wrote it, and before the last that pointed at it.
#[derive(Default)]
pub struct NodeAges(BTreeMap<NodeId, Age>);

#[derive(Default)]
struct Age {
    written: Option<usize>,
    referenced: Option<usize>,
}

impl NodeAges {
    pub fn note(&mut self, key: &RawKey, value: Option<&[u8]>, gaps: usize) {
        let mut refer_to = |node| self.0.entry(node).or_default().referenced = Some(gaps);
        match (key.table, value) {
            (OBJECTS, Some(value)) => {
                let object = decode_stored::<Object>(key, value).ok().flatten();
                object.and_then(|object| object.root_node()).into_iter().for_each(refer_to);
            }
            (NODES, Some(value)) => {
                let node = decode_stored::<TreeNode>(key, value).ok().flatten();
                node.iter().flat_map(|node| node.body.children()).for_each(|child| refer_to(child.node));
                self.0.entry(key.into()).or_default().written = Some(gaps);
            }
            (NODES, None) => _ = self.0.remove(&key.into()),
            _ => {}
        }
    }

    /// The nodes that were last written on one side of a gap, and last referred to on the other.
    pub fn into_separated(self) -> BTreeSet<NodeId> {
        let is_separated = |age: &Age| {
            age.written.zip(age.referenced).is_some_and(|(written, referenced)| written != referenced)
        };
        self.0.into_iter().filter(|(_, age)| is_separated(age)).map(|(node, _)| node).collect()
    }
}
