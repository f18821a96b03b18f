//! Finds where data and holes start.

use helixfs_store::Index;
use helixfs_store::format::{BLOCK, Content, FANOUT, NodeBody, Subtree, keys};
use helixfs_wire::Result;

use super::nodes::{check_height, span};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wanted {
    Data,
    Hole,
}

/// The first offset from this one on that is of the wanted kind, and before the end.
pub fn seek(index: &Index<'_>, content: Content, offset: u64, wanted: Wanted) -> Result<Option<u64>> {
    let search = Search { index, from: offset / BLOCK as u64, wanted };
    let beyond_the_tree = (wanted == Wanted::Hole).then_some(span(content.height));
    let block = search.first_in(content.root, content.height, 0)?.or(beyond_the_tree);
    Ok(block
        .map(|block| offset.max(block.saturating_mul(BLOCK as u64)))
        .filter(|found| *found < content.size))
}

struct Search<'a> {
    index: &'a Index<'a>,
    from: u64,
    wanted: Wanted,
}

impl Search<'_> {
    /// The first wanted block of a subtree that starts at block `base`.
    fn first_in(&self, subtree: Option<Subtree>, height: u8, base: u64) -> Result<Option<u64>> {
        if self.from >= base.saturating_add(span(height)) {
            return Ok(None);
        }
        let wants_data = self.wanted == Wanted::Data;
        let Some(subtree) = subtree.filter(|subtree| subtree.blocks > 0) else {
            return Ok((!wants_data).then_some(base));
        };
        if subtree.blocks == span(height) && !wants_data {
            return Ok(None);
        }
        let node = self.index.require_shared(&keys::node(subtree.node))?;
        check_height(&node.body, height)?;
        match &node.body {
            NodeBody::Lost => Ok(None),
            NodeBody::Leaf(leaf) => {
                let mut slots = (0..).map(|slot| base.saturating_add(slot)).zip(leaf.slots());
                let found =
                    slots.find(|(number, block)| *number >= self.from && block.is_some() == wants_data);
                Ok(found.map(|(number, _)| number))
            }
            NodeBody::Branch(children) => {
                let below = (0..FANOUT).map(|slot| {
                    let base = base.saturating_add(span(height - 1).saturating_mul(slot as u64));
                    self.first_in(children.get(slot).copied().flatten(), height - 1, base)
                });
                below.filter_map(Result::transpose).next().transpose()
            }
        }
    }
}
