//! Goes through the leaves of a file in order, counts its blocks, and finds where its data and holes start.

use std::ops::{ControlFlow, Range};

use helixfs_store::Index;
use helixfs_store::format::{BLOCK, Content, FANOUT, Leaf, NodeBody, Subtree, keys};
use helixfs_wire::Result;

use super::nodes::{check_height, span};

/// `visit` gets each leaf that has any of the `wanted` blocks, with its family and the number of its first block.
pub fn visit_leaves(
    index: &Index<'_>,
    content: Content,
    wanted: &Range<u64>,
    visit: &mut impl FnMut(u64, u64, &Leaf) -> ControlFlow<()>,
) -> Result<()> {
    descend(index, content.root, content.height, 0, wanted, visit).map(drop)
}

/// The subtree starts at block `base`.
fn descend(
    index: &Index<'_>,
    subtree: Option<Subtree>,
    height: u8,
    base: u64,
    wanted: &Range<u64>,
    visit: &mut impl FnMut(u64, u64, &Leaf) -> ControlFlow<()>,
) -> Result<ControlFlow<()>> {
    let overlaps = base < wanted.end && wanted.start < base.saturating_add(span(height));
    let Some(subtree) = subtree.filter(|_| overlaps) else { return Ok(ControlFlow::Continue(())) };
    let node = index.require_shared(&keys::node(subtree.node))?;
    check_height(&node.body, height)?;
    match &node.body {
        NodeBody::Lost => {}
        NodeBody::Leaf(leaf) => return Ok(visit(subtree.node.family, base, leaf)),
        NodeBody::Branch(children) => {
            let child_span = span(height - 1);
            let passed = (wanted.start.saturating_sub(base) / child_span) as usize;
            for (slot, child) in (0..).zip(children).skip(passed) {
                let child_base = base.saturating_add(child_span.saturating_mul(slot));
                if child_base >= wanted.end {
                    break;
                }
                if descend(index, *child, height - 1, child_base, wanted, visit)?.is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
        }
    }
    Ok(ControlFlow::Continue(()))
}

/// How many of the `wanted` blocks are not holes. It reads only the nodes at the two ends of the range.
pub fn count_blocks(index: &Index<'_>, content: Content, wanted: &Range<u64>) -> Result<u64> {
    let before = |block| blocks_before(index, content.root, content.height, block);
    Ok(before(wanted.end)?.saturating_sub(before(wanted.start)?))
}

/// `block` is counted from the start of the subtree.
fn blocks_before(index: &Index<'_>, subtree: Option<Subtree>, height: u8, block: u64) -> Result<u64> {
    let Some(subtree) = subtree.filter(|_| block > 0) else { return Ok(0) };
    if block >= span(height) {
        return Ok(subtree.blocks);
    }
    match (&index.require_shared(&keys::node(subtree.node))?.body, height.checked_sub(1)) {
        (NodeBody::Leaf(leaf), None) => Ok(leaf.blocks_in(0..block as usize).count() as u64),
        (NodeBody::Branch(children), Some(below)) => {
            let slot = (block / span(below)) as usize;
            let part =
                blocks_before(index, children.get(slot).copied().flatten(), below, block % span(below))?;
            Ok(children.iter().take(slot).flatten().map(|child| child.blocks).fold(part, u64::saturating_add))
        }
        // A damaged node fails only the requests that need its blocks.
        _ => Ok(0),
    }
}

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
