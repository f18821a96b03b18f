//! Reads on where [`replay`](super::replay) would give up, and says what could not be read.

use std::collections::BTreeSet;

use helixfs_wire::Result;

use super::{Scanner, Segments};
use crate::format::{Address, RecordKind, Salt};

#[derive(Default)]
pub struct Gaps {
    /// Each runs from the end of a commit that was read to the end of the last one that was not.
    pub lost: Vec<(Address, Address)>,
    /// The families of the leaves whose data a lost commit was to make part of a file.
    pub families: BTreeSet<u64>,
}

/// Hands over each commit with the gaps before it. Up to the high-water mark, or everywhere if there is none, it
/// takes every commit that it can find. Beyond the mark it stops at the first torn record.
pub fn salvage(
    segments: &Segments,
    salt: Salt,
    (from, mark): (Address, Option<Address>),
    commit: &mut dyn FnMut(&[u8], &Gaps) -> Result<()>,
) -> Result<Gaps> {
    let (mut gaps, mut uncommitted) = (Gaps::default(), Vec::new());
    // Where the last commit ended, and up to where nothing has been missed since.
    let (mut committed, mut read) = (from, from);
    let is_unsynced = |address| mark.is_some_and(|mark| address >= mark);
    'segments: for segment in segments.list().into_iter().filter(|segment| *segment >= from.segment()) {
        let mut scanner = Scanner::new(segments, salt, from.max(segment.start()))?;
        while let Some(record) = scanner.search()? {
            let is_next = record.start() == read;
            let payload = (record.header.kind == RecordKind::Commit || is_unsynced(record.start()))
                .then(|| scanner.payload(&record))
                .transpose()?;
            let is_intact = payload.as_ref().is_none_or(|payload| record.header.matches(payload));
            if (is_unsynced(read) && !is_next) || (is_unsynced(record.start()) && !is_intact) {
                break 'segments;
            }
            match (record.header.kind, payload.filter(|_| is_intact)) {
                (RecordKind::End, _) => {
                    read = if is_next { segment.next().start() } else { read };
                    continue 'segments;
                }
                (RecordKind::Data, _) => uncommitted.push(record.header.owner),
                (RecordKind::Commit, None) => continue,
                (RecordKind::Commit, Some(payload)) => {
                    let before = Address(record.header.owner);
                    if before > committed {
                        gaps.lost.push((committed, before));
                        gaps.families.extend(&uncommitted);
                    }
                    commit(&payload, &gaps)?;
                    uncommitted.clear();
                    (committed, read) = (record.end(), record.end());
                }
            }
            read = if is_next { record.end() } else { read };
        }
    }
    if let Some(mark) = mark.filter(|mark| read < *mark) {
        gaps.lost.push((committed, mark));
        gaps.families.extend(uncommitted);
    }
    Ok(gaps)
}
