//! Content trees: their heights, their counts of blocks, and the files that have lost a block or a node.

use std::collections::BTreeSet;
use std::ops::Range;

use helixfs_store::format::tables::{NODES, OBJECTS, PREPARE_RECORDS, USAGE_RECORDS};
use helixfs_store::format::{
    BLOCK, Body, Content, FANOUT, Leaf, Loss, NodeBody, NodeId, Object, PrepareRecord, Subtree, TALLEST,
    Tree, TreeNode, UsageRecord, Version, keys,
};
use helixfs_wire::limits::FILE_SIZE;
use helixfs_wire::{ObjectId, Result, TransactionId};

use super::draft::{Draft, LossPolicy};
use super::queries::height_of;
use crate::fs::Subject;
use crate::fs::content::span;
use crate::maintenance::check::scrub::BadBlocks;

/// More levels than the largest file has.
const LEVELS: usize = 12;
const RANGES_SHOWN: usize = 8;

pub fn examine(draft: &mut Draft<'_>) -> Result<()> {
    let (bad, damaged) = find_damage(draft)?;
    let removes = matches!(draft.policy, LossPolicy::Remove(_));
    if !damaged.is_empty() {
        each_holder(draft, &mut |draft, subject, object| {
            let Some((content, root)) = object.content().and_then(|content| Some((content, content.root?)))
            else {
                return Ok(false);
            };
            if !damaged.contains(&root.node) {
                return Ok(false);
            }
            let damage = describe(draft, content, bad, &damaged)?;
            if let Some(subject) = subject.filter(|_| !removes && object.names > 0) {
                draft.report_unrepaired(subject, damage.clone());
            }
            draft.damage.insert(root.node, damage);
            object.loss = Some(Loss::Blocks);
            Ok(removes)
        })?;
    }
    if let Some(bad) = bad {
        report_prepared(draft, &damaged)?;
        damaged.iter().try_for_each(|id| cut_out(draft, *id, bad))?;
    }
    draft.doubtful.clear();
    recount(draft, !damaged.is_empty())?;
    draft.each(USAGE_RECORDS, |draft, key, record: UsageRecord| {
        draft.strays.extend(record.retired.then_some(ObjectId(key.id)));
        Ok(())
    })
}

/// The content of a prepare record is in no tree yet, and so has no path to be named by.
fn report_prepared(draft: &mut Draft<'_>, damaged: &BTreeSet<NodeId>) -> Result<()> {
    draft.each(PREPARE_RECORDS, |draft, key, prepare: PrepareRecord| {
        let contents = prepare.edits.iter().flat_map(|(_, edits)| edits.contents());
        let is_damaged = contents.filter_map(|content| content.root).any(|root| damaged.contains(&root.node));
        if let Some(id) = TransactionId::from_bytes(&key.tail).filter(|_| is_damaged) {
            draft.report(
                format!("some data that the transaction {id} is to store is lost"),
                "marked those files as damaged",
            );
        }
        Ok(())
    })
}

/// The nodes with anything lost at or below them.
fn find_damage<'a>(draft: &mut Draft<'a>) -> Result<(Option<&'a BadBlocks<'a>>, BTreeSet<NodeId>)> {
    let bad = if let LossPolicy::Remove(bad) = draft.policy { Some(bad) } else { None };
    let mut damaged = BTreeSet::new();
    for _ in 0..LEVELS {
        let before = damaged.len();
        draft.each(NODES, |draft, key, node: TreeNode| {
            let id = NodeId::from(&key);
            if draft.is_first_pass && draft.losses.gaps.families.contains(&id.family) {
                draft.doubtful.insert(id);
            }
            let is_damaged = node.body == NodeBody::Lost
                || draft.doubtful.contains(&id)
                || node.body.children().any(|child| damaged.contains(&child.node))
                || bad.is_some_and(|bad| {
                    node.body.own_blocks().any(|(_, block)| bad.includes(id.family, block))
                });
            damaged.extend(is_damaged.then_some(id));
            Ok(())
        })?;
        if damaged.len() == before {
            break;
        }
    }
    Ok((bad, damaged))
}

fn describe(
    draft: &Draft<'_>,
    content: Content,
    bad: Option<&BadBlocks<'_>>,
    damaged: &BTreeSet<NodeId>,
) -> Result<String> {
    let (mut lost, mut pending) = (Vec::<Range<u64>>::new(), vec![(content.root, content.height, 0_u64)]);
    while let Some((subtree, height, base)) = pending.pop().filter(|_| lost.len() <= RANGES_SHOWN) {
        let Some(id) = subtree.map(|subtree| subtree.node).filter(|id| damaged.contains(id)) else {
            continue;
        };
        let mut lose = |first: u64, count: u64| {
            let [start, end] = [first, first.saturating_add(count)]
                .map(|at| at.saturating_mul(BLOCK as u64).min(content.size));
            match lost.last_mut() {
                Some(last) if last.end == start => last.end = end,
                _ => lost.extend((start < end).then_some(start..end)),
            }
        };
        match (draft.get(&keys::node(id))?.map(|node| node.body), height.checked_sub(1)) {
            (Some(NodeBody::Leaf(leaf)), None) => {
                let blocks =
                    leaf.blocks().filter(|(_, block)| bad.is_some_and(|bad| bad.includes(id.family, *block)));
                blocks.for_each(|(slot, _)| lose(base.saturating_add(slot as u64), 1));
            }
            (Some(NodeBody::Branch(children)), Some(below)) => {
                let start = |slot: usize| base.saturating_add(span(below).saturating_mul(slot as u64));
                pending.extend(
                    children.into_iter().enumerate().rev().map(|(slot, child)| (child, below, start(slot))),
                );
            }
            _ => lose(base, span(height)),
        }
    }
    let shown = lost.iter().take(RANGES_SHOWN).map(|range| format!("{} to {}", range.start, range.end - 1));
    Ok(match (Vec::from_iter(shown).join(", "), lost.len()) {
        (_, 0) => "a change to it may be lost".into(),
        (ranges, ..=RANGES_SHOWN) => format!("its bytes {ranges} are lost"),
        (ranges, _) => format!("its bytes {ranges} and more are lost"),
    })
}

/// Leaves holes for what is lost. A lost node becomes an empty leaf, which [`recount`] then drops.
fn cut_out(draft: &mut Draft<'_>, id: NodeId, bad: &BadBlocks<'_>) -> Result<()> {
    let Some(node) = draft.get(&keys::node(id))? else { return Ok(()) };
    let leaf = match &node.body {
        NodeBody::Branch(_) => return Ok(()),
        NodeBody::Lost => Leaf::default(),
        NodeBody::Leaf(leaf) => {
            Leaf::from_slots(&leaf.slots().map(|slot| slot.filter(|block| !bad.includes(id.family, *block))))
        }
    };
    draft.put(keys::node(id), &TreeNode { body: NodeBody::Leaf(leaf), ..node })
}

/// Brings each reference's count of blocks in line with its node, and says whether that changed it.
fn refresh(draft: &Draft<'_>, subtree: &mut Option<Subtree>) -> Result<bool> {
    let Some(Subtree { node: id, .. }) = *subtree else { return Ok(false) };
    let Some(node) = draft.get(&keys::node(id))?.filter(|node| node.body != NodeBody::Lost) else {
        return Ok(false);
    };
    let fresh = Some(Subtree { node: id, blocks: node.body.block_count() }).filter(|fresh| fresh.blocks > 0);
    Ok(std::mem::replace(subtree, fresh) != fresh)
}

fn recount(draft: &mut Draft<'_>, follows_damage: bool) -> Result<()> {
    let mut wrong = 0;
    for _ in 0..LEVELS {
        let before = wrong;
        draft.each(NODES, |draft, key, mut node: TreeNode| {
            let NodeBody::Branch(children) = &mut node.body else { return Ok(()) };
            if children
                .iter_mut()
                .try_fold(false, |any, child| refresh(draft, child).map(|changed| any | changed))?
            {
                wrong += 1;
                draft.put(key.into(), &node)?;
            }
            Ok(())
        })?;
        if wrong == before {
            break;
        }
    }
    each_holder(draft, &mut |draft, _, object| {
        let Body::File(file) = &mut object.body else { return Ok(false) };
        let has_changed = refresh(draft, &mut file.content.root)?;
        wrong += u64::from(has_changed);
        Ok(has_changed)
    })?;
    if !follows_damage {
        draft.report_count("wrong counts of a file's blocks", wrong, "corrected them");
    }
    Ok(())
}

pub type Change<'a, 'b> = dyn FnMut(&mut Draft<'a>, Option<Subject>, &mut Object) -> Result<bool> + 'b;

/// Visits each record that holds content, and stores it if `change` says so. Only a live one has a subject.
pub fn each_holder<'a>(draft: &mut Draft<'a>, change: &mut Change<'a, '_>) -> Result<()> {
    draft.each(OBJECTS, |draft, key, mut object: Object| {
        let id = ObjectId(key.id);
        draft.strays.extend((object.names == 0).then_some(id));
        // Its own tree may be a snapshot in which nothing else has changed.
        draft.touched.extend(object.loss.filter(|_| key.version != Version::LIVE).map(|_| id));
        let subject = (key.version == Version::LIVE).then(|| Subject::object(Tree::Live, id));
        if change(draft, subject, &mut object)? { draft.replace_stored(key, &object) } else { Ok(()) }
    })?;
    draft.each(PREPARE_RECORDS, |draft, key, mut prepare: PrepareRecord| {
        let mut has_changed = false;
        for edit in prepare.edits.iter_mut().flat_map(|(_, edits)| &mut edits.objects) {
            has_changed |= change(draft, None, &mut edit.record)?;
        }
        if has_changed { draft.put(key.into(), &prepare) } else { Ok(()) }
    })
}

/// All leaves of a tree lie equally deep. What breaks that rule, as a loop does, counts as lost.
pub fn examine_heights(draft: &mut Draft<'_>) -> Result<()> {
    let mut wrong = 0;
    draft.each(NODES, |draft, key, node: TreeNode| {
        let NodeBody::Branch(children) = &node.body else { return Ok(()) };
        let heights = node.body.children().map(|child| height_of(draft, child.node));
        let heights = Vec::from_iter(heights.collect::<Result<Vec<_>>>()?.into_iter().flatten());
        if children.len() <= FANOUT && heights.iter().all(|it| *it == heights[0] && *it < TALLEST) {
            return Ok(());
        }
        wrong += 1;
        draft.put(key.into(), &TreeNode { body: NodeBody::Lost, ..node })
    })?;
    each_holder(draft, &mut |draft, _, object| {
        let Body::File(file) = &mut object.body else { return Ok(false) };
        let Content { size, height, root } = file.content;
        let found = root.map(|root| height_of(draft, root.node)).transpose()?.flatten();
        if size <= FILE_SIZE && height <= TALLEST && found.is_none_or(|found| found == height) {
            return Ok(false);
        }
        // The tree then belongs to no file, and a later pass puts it in `lost+found`.
        (file.content, object.loss) = (Content::default(), Some(Loss::Blocks));
        Ok(true)
    })?;
    draft.report_count("nodes of content that are out of place", wrong, "took them for lost");
    Ok(())
}
