//! The ranges of a file that count in its quotas before they are written. Their holes stay holes in the content tree.

use std::ops::Range;

use helixfs_store::Index;
use helixfs_store::format::{File, FileState, Preallocation};
use helixfs_wire::Result;

use super::leaves::count_blocks;
use crate::limits;

pub fn add(index: &Index<'_>, file: &mut File, mut added: Range<u64>) -> Result<()> {
    let mut ranges = Vec::new();
    for Preallocation { blocks, .. } in file.preallocated() {
        if blocks.start <= added.end && added.start <= blocks.end {
            added = added.start.min(blocks.start)..added.end.max(blocks.end);
        } else {
            ranges.push(blocks.clone());
        }
    }
    ranges.insert(ranges.partition_point(|range| range.start < added.start), added.clone());
    store(index, file, ranges, &added)
}

/// Call it after the content has been cut or punched, which may also have emptied the blocks on both sides.
pub fn remove(index: &Index<'_>, file: &mut File, removed: Range<u64>) -> Result<()> {
    let around = |Preallocation { blocks, .. }: &Preallocation| match removed.is_empty() {
        true => [blocks.clone(), 0..0],
        false => [blocks.start..blocks.end.min(removed.start), blocks.start.max(removed.end)..blocks.end],
    };
    let ranges = file.preallocated().iter().flat_map(around).filter(|range| !range.is_empty()).collect();
    store(index, file, ranges, &(removed.start.saturating_sub(2)..removed.end.saturating_add(2)))
}

/// Call it after some blocks have been written.
pub fn note_written(index: &Index<'_>, file: &mut File, written: &Range<u64>) -> Result<()> {
    let ranges = file.preallocated().iter().map(|range| range.blocks.clone()).collect();
    store(index, file, ranges, written)
}

/// Counts the holes of the ranges that are new or meet the `changed` blocks. A range without holes is dropped.
fn store(
    index: &Index<'_>,
    file: &mut File,
    mut ranges: Vec<Range<u64>>,
    changed: &Range<u64>,
) -> Result<()> {
    if ranges.len() > limits::PREALLOCATED_RANGES
        && let Some(nearest) =
            (1..ranges.len()).min_by_key(|at| ranges[*at].start.saturating_sub(ranges[at - 1].end))
    {
        ranges[nearest - 1].end = ranges.remove(nearest).end;
    }
    let (earlier, mut counted) = (file.preallocated(), Vec::new());
    for blocks in ranges {
        let known = earlier.binary_search_by_key(&blocks.start, |range| range.blocks.start).ok();
        let is_untouched = blocks.end <= changed.start || changed.end <= blocks.start;
        let unwritten = match known.map(|at| &earlier[at]) {
            Some(known) if is_untouched && known.blocks == blocks => known.unwritten,
            _ => blocks.end.saturating_sub(blocks.start).saturating_sub(count_blocks(
                index,
                file.content,
                &blocks,
            )?),
        };
        counted.extend((unwritten > 0).then_some(Preallocation { blocks, unwritten }));
    }
    file.state = if counted.is_empty() { FileState::Plain } else { FileState::Preallocated(counted) };
    Ok(())
}
