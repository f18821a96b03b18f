//! The references between nodes.

use std::sync::Arc;

use helixfs_store::format::{BLOCK, Block, Content, FANOUT, Leaf, NodeBody, NodeId, Subtree, TreeNode, keys};
use helixfs_store::{Transaction, Until};
use helixfs_wire::{Error, Result};

use super::blocks;
use super::read::Reading;
use crate::limits;

/// Takes another reference to `content`, which is all that a copy costs.
pub fn share(transaction: &mut Transaction<'_>, content: Content) -> Result<Content> {
    if let Some(root) = content.root {
        retain(transaction, root.node)?;
    }
    Ok(content)
}

/// Gives up a reference to `content`, in a time that does not depend on its size.
pub fn discard(transaction: &mut Transaction<'_>, content: Content) -> Result<()> {
    content.root.map_or(Ok(()), |root| discard_subtree(transaction, root.node, content.height))
}

pub(super) fn discard_subtree(transaction: &mut Transaction<'_>, id: NodeId, height: u8) -> Result<()> {
    if height > 0 {
        if transaction.get(&keys::node(id)).is_ok_and(|node| node.is_some_and(|node| node.references == 1)) {
            transaction.note_freed();
        }
        return defer(transaction, id);
    }
    release(transaction, id, transaction.require(&keys::node(id))?).map(drop)
}

/// Drops some of the references that were left for later, and says whether there were any.
/// It starts at the number `from`, and moves that on even if it fails.
pub fn drop_garbage(transaction: &mut Transaction<'_>, from: &mut u64) -> Result<bool> {
    let Some((key, node)) = transaction.scan(&keys::garbage(*from), Until::EndOfTable, 1)?.pop() else {
        return Ok(false);
    };
    *from = key.id.saturating_add(1);
    transaction.remove(keys::garbage(key.id))?;
    let mut pending = vec![node];
    // A batch of leaves, and the branch above them.
    for _ in 0..=limits::BACKGROUND_BATCH {
        let Some(id) = pending.pop() else { break };
        pending.extend(release(transaction, id, transaction.require(&keys::node(id))?)?);
    }
    pending.into_iter().try_for_each(|node| defer(transaction, node))?;
    Ok(true)
}

fn defer(transaction: &mut Transaction<'_>, node: NodeId) -> Result<()> {
    let number = next_number(transaction);
    transaction.put(keys::garbage(number), &node)
}

fn retain(transaction: &mut Transaction<'_>, id: NodeId) -> Result<()> {
    let mut node = transaction.require(&keys::node(id))?;
    node.references = node.references.saturating_add(1);
    transaction.put(keys::node(id), &node)
}

/// Drops one reference. If that was the last, returns the references that the node held.
fn release(transaction: &mut Transaction<'_>, id: NodeId, mut node: TreeNode) -> Result<Vec<NodeId>> {
    if node.references > 1 {
        node.references -= 1;
        return transaction.put(keys::node(id), &node).map(|()| Vec::new());
    }
    transaction.remove(keys::node(id))?;
    blocks::release(transaction, node.body.own_blocks().map(|(_, block)| block))?;
    Ok(node.body.children().map(|child| child.node).collect())
}

fn next_number(transaction: &mut Transaction<'_>) -> u64 {
    transaction.totals.last_node = transaction.totals.last_node.saturating_add(1);
    transaction.totals.last_node
}

/// A node that only its holder refers to, and so may change.
pub(super) struct Owned {
    pub id: NodeId,
    pub body: NodeBody,
    /// What the index holds under `id`.
    stored: Option<Arc<TreeNode>>,
}

impl Owned {
    pub fn new(transaction: &mut Transaction<'_>, body: NodeBody) -> Self {
        Self { id: NodeId { family: next_number(transaction), copy: 0 }, body, stored: None }
    }

    /// Trades a reference to a subtree, or a hole, for a node of one's own.
    pub fn take(transaction: &mut Transaction<'_>, subtree: Option<Subtree>, height: u8) -> Result<Self> {
        let Some(Subtree { node: id, .. }) = subtree else {
            let empty =
                if height == 0 { NodeBody::Leaf(Leaf::default()) } else { NodeBody::Branch(Vec::new()) };
            return Ok(Self::new(transaction, empty));
        };
        // A leaf is about to change, and a branch seldom does.
        let key = keys::node(id);
        let node =
            if height == 0 { transaction.require(&key)?.into() } else { transaction.require_shared(&key)? };
        check_height(&node.body, height)?;
        if node.references == 1 {
            return Ok(Self { id, body: node.body.clone(), stored: Some(node) });
        }
        let mut node = Arc::unwrap_or_clone(node);
        node.body.children().try_for_each(|child| retain(transaction, child.node))?;
        if let NodeBody::Leaf(leaf) = &mut node.body {
            let mut slots = leaf.slots();
            if is_full(transaction, id.family)? {
                let own = Self::with_copied_blocks(transaction, id.family, &mut slots)?;
                return release(transaction, id, node).map(|_| own);
            }
            slots.iter_mut().flatten().try_for_each(|block| blocks::share(transaction, block))?;
            *leaf = Leaf::from_slots(&slots);
        }
        node.references = node.references.saturating_sub(1);
        transaction.put(keys::node(id), &node)?;
        Ok(Self { id: NodeId { copy: next_number(transaction), ..id }, body: node.body, stored: None })
    }

    /// The first leaf of a new family.
    fn with_copied_blocks(
        transaction: &mut Transaction<'_>,
        family: u64,
        slots: &mut [Option<Block>; FANOUT],
    ) -> Result<Self> {
        let id = NodeId { family: next_number(transaction), copy: 0 };
        let mut blocks = Vec::from_iter(slots.iter_mut().flatten());
        for record in blocks.split_inclusive_mut(|block| block.length < BLOCK) {
            let pieces = record.iter().map(|block| Reading::of_block(transaction.log, family, **block));
            let copies = blocks::store(transaction, id.family, &pieces.collect::<Result<Vec<_>>>()?)?;
            record.iter_mut().zip(copies).for_each(|(block, copy)| **block = copy);
        }
        Ok(Self { id, body: NodeBody::Leaf(Leaf::from_slots(slots)), stored: None })
    }

    /// Stores the node if it has changed. One with nothing left in it becomes a hole.
    pub fn store(mut self, transaction: &mut Transaction<'_>) -> Result<Option<Subtree>> {
        if let NodeBody::Branch(children) = &mut self.body {
            children.truncate(children.iter().rposition(Option::is_some).map_or(0, |last| last + 1));
        }
        let blocks = self.body.block_count();
        if blocks == 0 {
            transaction.remove(keys::node(self.id))?;
            return Ok(None);
        }
        if self.stored.is_none_or(|stored| stored.body != self.body) {
            transaction.put(keys::node(self.id), &TreeNode { references: 1, body: self.body })?;
        }
        Ok(Some(Subtree { node: self.id, blocks }))
    }
}

fn is_full(transaction: &Transaction<'_>, family: u64) -> Result<bool> {
    let mut members = transaction.records().scan(keys::node(NodeId { family, copy: 0 }).raw, family)?;
    Ok(members.nth(limits::FAMILY_LEAVES - 1).transpose()?.is_some())
}

pub(super) fn check_height(body: &NodeBody, height: u8) -> Result<()> {
    match (body, height) {
        (NodeBody::Leaf(_), 0) | (NodeBody::Branch(_), 1..) => Ok(()),
        (NodeBody::Lost, _) => Err(Error::Damaged("the record of where this part of it lies is lost".into())),
        _ => Err(Error::Damaged("a content tree has a node at the wrong height".into())),
    }
}

/// How many blocks a subtree of this height covers.
pub fn span(height: u8) -> u64 {
    (FANOUT as u64).saturating_pow(u32::from(height) + 1)
}
