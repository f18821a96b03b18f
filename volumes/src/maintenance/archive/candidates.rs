//! Looks at every file, for what should go to the archive and what should come back.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};
use std::ops::ControlFlow;

use foldhash::HashSet;
use helixfs_store::format::tables::OBJECTS;
use helixfs_store::format::{Object, RawKey, SegmentId, Version};
use helixfs_store::{Index, Store, index};
use helixfs_wire::{ObjectId, Result, Timestamp};

use super::pins::Pins;
use crate::fs::content;
use crate::limits;

/// The second at which each file was last read. Reading changes no record, so a restart forgets these.
pub type ReadTimes = quick_cache::sync::Cache<ObjectId, i64>;

#[derive(Default)]
pub struct Candidates {
    /// Families of leaves that have blocks on the disk, those of the largest and longest unused file first.
    pub leaving: VecDeque<u64>,
    /// Archived segments with blocks of pinned files, and the families of those.
    pub returning: BTreeSet<(SegmentId, u64)>,
    /// `returning` reached its limit, so there are more.
    pub is_cut_short: bool,
    pub has_pins: bool,
}

/// Snapshots and forks hold data too, and so their records are looked at like the live ones.
pub fn scan(reads: &ReadTimes, store: &Store) -> Result<Candidates> {
    let (records, segments, now) = (store.image(), &store.log.segments, Timestamp::now().seconds);
    let index = Index::shared(&records)?;
    let (mut pins, mut pinned, mut returning) = (Pins::load(&index)?, HashSet::default(), BTreeSet::new());
    let (mut coldest, mut listed) = (BinaryHeap::new(), 0);
    for record in records.scan_while(RawKey::first_of(OBJECTS), |key| key.table == OBJECTS)? {
        let (key, value) = record?;
        let Some(object) = index::decode_stored::<Object>(&key, &value)? else { continue };
        let Some(content) = object.content().filter(|_| object.loss.is_none()) else { continue };
        let (id, is_past) = (ObjectId(key.id), key.version == Version::PAST);
        let is_pinned = !is_past && pins.cover(&index, id, &object)?;
        let (mut families, mut bytes) = (Vec::new(), 0);
        content::visit_leaves(&index, content, &(0..u64::MAX), &mut |family, _, leaf| {
            let (bytes_before, places) =
                (bytes, leaf.blocks().map(|(_, block)| (block.address.segment(), block.length)));
            for (segment, length) in places {
                match (segments.is_archived(segment), is_pinned) {
                    (true, true) if returning.len() < limits::ARCHIVE_CANDIDATES => {
                        returning.insert((segment, family));
                    }
                    (false, false) => bytes += length as u64,
                    _ => {}
                }
            }
            pinned.extend(is_pinned.then_some(family));
            families.extend(
                (bytes > bytes_before && families.len() < limits::ARCHIVE_CANDIDATES).then_some(family),
            );
            ControlFlow::Continue(())
        })?;
        if families.is_empty() {
            continue;
        }
        let read = reads.peek(&id).filter(|_| !is_past).unwrap_or(0);
        let used =
            [object.modified, object.accessed].map(|time| time.seconds).into_iter().fold(read, i64::max);
        let unused_for = now.saturating_sub(used).max(0) as u64 + 1;
        listed += families.len();
        // Files that are about as cold go in the order in which they were made, as folders and backups read them so.
        coldest.push(Reverse(((u128::from(bytes) * u128::from(unused_for)).ilog2(), Reverse(families))));
        while listed > 2 * limits::ARCHIVE_CANDIDATES {
            listed -= coldest.pop().map_or(listed, |Reverse((_, Reverse(families)))| families.len());
        }
    }
    let leaving = coldest.into_sorted_vec().into_iter().flat_map(|Reverse((_, Reverse(families)))| families);
    // A pinned file may share its leaves with its clones and its past.
    let leaving = leaving.filter(|family| !pinned.contains(family)).collect();
    let is_cut_short = returning.len() >= limits::ARCHIVE_CANDIDATES;
    Ok(Candidates { leaving, is_cut_short, returning, has_pins: pins.are_any() })
}
