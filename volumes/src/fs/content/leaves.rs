//! Goes through the leaves of a file, in order.

use std::ops::{ControlFlow, Range};

use helixfs_store::Index;
use helixfs_store::format::{Content, Leaf, NodeBody, Subtree, keys};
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
