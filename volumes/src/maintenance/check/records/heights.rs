//! All leaves of a content tree lie equally deep. What breaks that rule, as a loop does, counts as lost.

use helixfs_store::format::tables::NODES;
use helixfs_store::format::{Body, Content, FANOUT, Loss, NodeBody, TALLEST, TreeNode};
use helixfs_wire::Result;
use helixfs_wire::limits::FILE_SIZE;

use super::content::each_holder;
use super::draft::Draft;
use super::queries::height_of;

pub fn examine(draft: &mut Draft<'_>) -> Result<()> {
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
