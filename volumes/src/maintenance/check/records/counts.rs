//! The records that only count or list others: references, sharers, the use of segments, and the rest.

use std::collections::BTreeMap;

use helixfs_store::format::tables::*;
use helixfs_store::format::{
    Address, Block, Epoch, Grant, Leaf, NodeBody, NodeId, OWNER_GRANT, Object, PrepareRecord, RawKey, Route,
    Snapshot, Tree, TreeNode, UnfinishedRecord, keys,
};
use helixfs_store::history::pin_before;
use helixfs_wire::{GrantId, Result, Role};

use super::balance::{Balance, Counts};
use super::draft::Draft;
use super::lost_found;
use crate::access::{Lineage, grants};
use crate::fs::content;

const COUNTS: [u8; 9] =
    [USAGE, SHARERS, INCOMING_LINKS, VIEW_COUNTS, WRITERS, HOLDERS, PINS, UNFINISHED_COUNTS, FORK_COUNTS];
const LISTS: [u8; 3] = [DESCENDANTS, EXPIRIES, SNAPSHOT_SHARES];
const REFERENCES: &str = "counts of references to content";

pub fn examine(draft: &mut Draft<'_>) -> Result<()> {
    let mut wrong = BTreeMap::<_, u64>::new();
    // A missing node that was garbage anyway needs no replacement.
    let needless = draft.remove_where(GARBAGE, |draft, _, node| Ok(!draft.has(&keys::node(node))?))?;
    wrong.extend((needless > 0).then_some((REFERENCES, needless)));
    for (key, counts) in Balance::differences(|balance| count_all(draft, balance))? {
        let what = match key.table {
            NODES => REFERENCES,
            SHARERS => "counts of a block's sharers",
            USAGE => "figures in the map of free space",
            PINS => "counts of what keeps the past",
            _ => "records that list or count grants and transactions",
        };
        *wrong.entry(what).or_default() += 1;
        correct(draft, key, counts)?;
    }
    let mut used = 0_u64;
    draft.read(USAGE, |_, bytes| used = used.saturating_add(bytes))?;
    if std::mem::replace(&mut draft.totals.used_bytes, used) != used && wrong.is_empty() {
        draft.report_once("the total of used space is wrong", "corrected it");
    }
    let pinned = pin_before(&draft.tree(Tree::Live), Epoch(u64::MAX))?;
    if std::mem::replace(&mut draft.timeline.pinned, pinned) != pinned && wrong.is_empty() {
        draft.report_once("the note of the latest snapshot or fork is wrong", "corrected it");
    }
    for (what, count) in wrong {
        draft.report_count(&format!("wrong {what}"), count, "corrected them");
    }
    Ok(())
}

fn correct(draft: &mut Draft<'_>, key: RawKey, Counts { expected, stored }: Counts) -> Result<()> {
    match key.table {
        NODES => {
            let id = NodeId::from(&key);
            let body = draft.get(&keys::node(id))?.map_or(NodeBody::Lost, |node| node.body);
            if expected == 0 && body.block_count() == 0 {
                return draft.discard(key);
            }
            // A file that had dropped this node may be back, and would see what the other holder wrote since.
            if draft.is_first_pass && draft.losses.may_be_stale() && (1..expected).contains(&stored) {
                draft.doubtful.insert(id);
            }
            draft.put(keys::node(id), &TreeNode { references: expected.max(1), body })?;
            if expected == 0 { lost_found::rescue_content(draft, id) } else { Ok(()) }
        }
        GRANTS => {
            let grant = draft.get(&keys::grant(GrantId(key.id)))?;
            grant.map_or(Ok(()), |grant| draft.put(key.into(), &Grant { descendants: expected, ..grant }))
        }
        PINS if expected == 0 => {
            draft.put(keys::unpinned(Epoch(!key.id)), &())?;
            draft.discard(key)
        }
        _ if expected == 0 => draft.discard(key),
        table if LISTS.contains(&table) => draft.put(key.into(), &()),
        _ => draft.put(key.into(), &expected),
    }
}

fn count_all(draft: &mut Draft<'_>, balance: &mut Balance) -> Result<()> {
    for table in COUNTS {
        draft.read(table, |key, count| balance.find(key, count))?;
    }
    for table in LISTS {
        draft.read(table, |key, ()| balance.find(key, 1))?;
    }
    count_content(draft, balance)?;
    draft.each(GRANTS, |draft, key, grant| count_grant(draft, balance, GrantId(key.id), &grant))?;
    draft.read(VIEWS, |_, route: Route| balance.expect(keys::view_count(route.grant).raw, 1))?;
    draft.read(SNAPSHOTS, |key, _: Snapshot| balance.expect(keys::pin(Epoch(key.id)).raw, 1))?;
    draft.read(PREPARE_RECORDS, |_, prepare: PrepareRecord| {
        prepare.snapshots.iter().for_each(|(_, epoch)| balance.expect(keys::pin(*epoch).raw, 1));
        let roots =
            prepare.edits.iter().flat_map(|(_, edits)| edits.contents()).filter_map(|content| content.root);
        roots.for_each(|root| balance.expect(keys::node(root.node).raw, 1));
    })?;
    for epoch in draft.timeline.rewind.iter().flat_map(|rewind| rewind.pins()) {
        balance.expect(keys::pin(epoch).raw, 1);
    }
    [IN_DOUBT, DECISIONS].into_iter().try_for_each(|table| {
        draft.read(table, |_, UnfinishedRecord { account, .. }| {
            balance.expect(keys::unfinished_of(OWNER_GRANT).raw, 1);
            if account != OWNER_GRANT {
                balance.expect(keys::unfinished_of(account).raw, 1);
            }
        })
    })
}

fn count_grant(draft: &Draft<'_>, balance: &mut Balance, id: GrantId, grant: &Grant) -> Result<()> {
    balance.find(keys::grant(id).raw, grant.descendants);
    let is_fork = matches!(grant.role, Role::Fork(_));
    for (ancestor, _) in Lineage::even_if_revoked(&draft.tree(Tree::Live), id, &[])?.members().skip(1) {
        balance.expect(keys::grant(ancestor).raw, 1);
        balance.expect(keys::descendant(ancestor, id).raw, 1);
        balance.expect(keys::fork_count(ancestor).raw, is_fork.into());
    }
    grants::listings(id, grant).for_each(|key| balance.expect(key.raw, 1));
    grants::counts_of(grant).for_each(|key| balance.expect(key.raw, 1));
    match (&grant.role, grant.tree) {
        (Role::Link(_), _) => balance.expect(keys::incoming_links(grant.root).raw, 1),
        (Role::Fork(_), Tree::Fork { base, .. }) => balance.expect(keys::pin(base).raw, 1),
        _ => {}
    }
    Ok(())
}

fn count_content(draft: &mut Draft<'_>, balance: &mut Balance) -> Result<()> {
    draft.read(OBJECTS, |_, object: Object| {
        object.root_node().into_iter().for_each(|root| balance.expect(keys::node(root).raw, 1))
    })?;
    draft.read(GARBAGE, |_, node| balance.expect(keys::node(node).raw, 1))?;
    let mut family = Family::default();
    draft.each(NODES, |draft, key, node: TreeNode| {
        if family.number != key.id {
            std::mem::replace(&mut family, Family { number: key.id, ..Family::default() })
                .close(draft, balance)?;
        }
        balance.find(key, node.references);
        node.body.children().for_each(|child| balance.expect(keys::node(child.node).raw, 1));
        for (_, block) in node.body.own_blocks() {
            let (first, leaves) = family.blocks.entry(block.address).or_insert((block, 0));
            (first.shared, *leaves) = (first.shared && block.shared, *leaves + 1);
        }
        Ok(())
    })?;
    family.close(draft, balance)
}

/// Only leaves of one family share blocks.
#[derive(Default)]
struct Family {
    number: u64,
    /// Each is marked as shared if all of its leaves say so.
    blocks: BTreeMap<Address, (Block, u64)>,
}

impl Family {
    fn close(self, draft: &mut Draft<'_>, balance: &mut Balance) -> Result<()> {
        for (block, leaves) in self.blocks.values() {
            balance.expect(keys::usage(block.address.segment()).raw, content::charge(&[*block]) as u64);
            balance.expect(keys::sharers(block.address).raw, leaves - 1);
        }
        if self.blocks.values().all(|(block, leaves)| block.shared || *leaves == 1) {
            return Ok(());
        }
        draft.report_once("a shared block is not marked so", "marked it");
        draft.each_of(Tree::Live, keys::node(NodeId { family: self.number, copy: 0 }), |draft, key, node| {
            let NodeBody::Leaf(leaf) = &node.body else { return Ok(()) };
            let slots = leaf.slots().map(|block| block.map(|block| Block { shared: true, ..block }));
            draft.put(key.into(), &TreeNode { body: NodeBody::Leaf(Leaf::from_slots(&slots)), ..node })
        })
    }
}
