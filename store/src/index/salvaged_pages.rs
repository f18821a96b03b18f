//! Reads the index's pages without redb, to save the records around a damaged page.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Bound;

use helixfs_wire::Result;

use super::pages::{Pages, read_versions, table_roots};
use crate::format::btree::{self, Pointer};
use crate::format::pages::PAGE;
use crate::format::{RawKey, is_key_intact, verified_value};

/// Far more than a tree of the largest index has.
const HEIGHT: usize = 32;
/// A record takes more than this of a leaf.
const LEAST_RECORD: usize = 32;
const LARGEST_LEAF: usize = 256 << 20;

/// A range of keys whose records, if any, are lost. A range of one key, with both ends included, did have a record.
pub type Hole = (Bound<RawKey>, Bound<RawKey>);

type Emit<'a> = &'a mut dyn FnMut(RawKey, &[u8]) -> Result<()>;

pub fn sole_key(hole: &Hole) -> Option<&RawKey> {
    if let Bound::Included(key) = &hole.0 { Some(key) } else { None }
}

/// The holes that span more than one key.
pub fn runs(holes: &[Hole]) -> impl Iterator<Item = &Hole> {
    holes.iter().filter(|hole| sole_key(hole).is_none())
}

/// The key ranges of the leaves that a search has taken: each last key by its first key.
#[derive(Default)]
pub struct Covered(BTreeMap<RawKey, RawKey>);

impl Covered {
    fn overlaps(&self, low: &RawKey, high: &RawKey) -> bool {
        self.0.range(..=high).next_back().is_some_and(|(_, end)| end >= low)
    }

    pub fn includes(&self, key: &RawKey) -> bool {
        self.overlaps(key, key)
    }
}

pub struct SalvagedPages {
    pub holes: Vec<Hole>,
    /// Some leaves may be whole, with nothing left that leads to them.
    pub is_cut_off: bool,
}

/// Hands over, in order, each intact record of the last commit.
pub(crate) fn gather(pages: &Pages, emit: Emit<'_>) -> Result<SalvagedPages> {
    let mut walk = Walk {
        pages,
        emit,
        holes: Vec::new(),
        last: None,
        is_in_hole: false,
        leaf_depth: None,
        highest_loss: None,
    };
    let catalog = pages.head().and_then(|head| read_versions(pages, btree::catalogs(&head)[0]?));
    let roots = Vec::from_iter(
        catalog.iter().flat_map(|(versions, _)| versions).flat_map(|page| table_roots(page).take(1)),
    );
    let is_catalog_intact = catalog.is_some_and(|(_, is_intact)| is_intact);
    match roots.into_iter().find(|root| is_catalog_intact || walk.verified_page(*root).is_some()) {
        Some(root) => walk.descend(root, 0, true)?,
        None => walk.lose_page(0),
    }
    let is_cut_off = walk.highest_loss.is_some_and(|depth| Some(depth) != walk.leaf_depth);
    walk.close_hole(Bound::Unbounded);
    Ok(SalvagedPages { holes: walk.holes, is_cut_off })
}

struct Walk<'a> {
    pages: &'a Pages,
    emit: Emit<'a>,
    holes: Vec<Hole>,
    last: Option<RawKey>,
    is_in_hole: bool,
    leaf_depth: Option<usize>,
    highest_loss: Option<usize>,
}

impl Walk<'_> {
    fn verified_page(&self, pointer: Pointer) -> Option<Vec<u8>> {
        read_versions(self.pages, pointer)?.0.into_iter().find(|version| pointer.matches(version))
    }

    /// A damaged branch may point at an old page, so a child is taken only if it matches the branch's hash of it.
    fn descend(&mut self, pointer: Pointer, depth: usize, is_pointer_sure: bool) -> Result<()> {
        let Some((versions, is_intact)) = read_versions(self.pages, pointer).filter(|_| depth < HEIGHT)
        else {
            self.lose_page(if is_pointer_sure { depth } else { 0 });
            return Ok(());
        };
        match versions.iter().find(|version| pointer.matches(version)) {
            Some(page) if btree::is_branch(page) => {
                btree::children(page).try_for_each(|child| self.descend(child, depth + 1, true))
            }
            Some(page) => self.take_leaf(records_of(page, btree::count_of(page)), depth),
            None if is_intact || !is_pointer_sure => {
                self.lose_page(if is_pointer_sure { depth } else { 0 });
                Ok(())
            }
            None => self.salvage_damaged(&versions, depth),
        }
    }

    fn salvage_damaged(&mut self, versions: &[Vec<u8>; 2], depth: usize) -> Result<()> {
        let verified_children = |page: &Vec<u8>| {
            btree::children(page).filter(|child| self.verified_page(*child).is_some()).count()
        };
        if let Some(branch) = versions
            .iter()
            .max_by_key(|page| verified_children(page))
            .filter(|page| verified_children(page) > 0)
        {
            return btree::children(branch).try_for_each(|child| self.descend(child, depth + 1, false));
        }
        // The count may be what is damaged.
        let readings = versions.iter().flat_map(|page| (1..PAGE / LEAST_RECORD).map(|count| (&*page, count)));
        let (page, count) = readings
            .max_by_key(|(page, count)| {
                (intact_in(&records_of(page, *count)), *count == btree::count_of(page))
            })
            .unwrap_or((&versions[0], 0));
        let records = records_of(page, count);
        let is_whole = intact_in(&records) == count && count == btree::count_of(page) && btree::is_leaf(page);
        // A whole leaf with the wrong hash is an older one, which a write failed to replace.
        if intact_in(&records) == 0 || is_whole {
            self.lose_page(depth);
            Ok(())
        } else {
            self.take_leaf(records, depth)
        }
    }

    fn take_leaf(&mut self, records: Vec<Salvaged<'_>>, depth: usize) -> Result<()> {
        self.leaf_depth = Some(depth);
        for record in records {
            let Some((key, value)) =
                record.filter(|(key, _)| self.last.as_ref().is_none_or(|last| last < key))
            else {
                self.is_in_hole = true;
                continue;
            };
            self.close_hole(Bound::Excluded(key.clone()));
            self.last = Some(key.clone());
            match value {
                Some(value) => (self.emit)(key, value)?,
                None => self.holes.push((Bound::Included(key.clone()), Bound::Included(key))),
            }
        }
        Ok(())
    }

    fn lose_page(&mut self, depth: usize) {
        self.is_in_hole = true;
        self.highest_loss = Some(self.highest_loss.map_or(depth, |highest| highest.min(depth)));
    }

    fn close_hole(&mut self, end: Bound<RawKey>) {
        if std::mem::take(&mut self.is_in_hole) {
            self.holes.push((self.last.clone().map_or(Bound::Unbounded, Bound::Excluded), end));
        }
    }
}

/// A record's key if that is intact, and its value if that is too.
type Salvaged<'a> = Option<(RawKey, Option<&'a [u8]>)>;

fn records_of(leaf: &[u8], count: usize) -> Vec<Salvaged<'_>> {
    let records = btree::pairs(leaf, count).map(|pair| {
        let (key, summed) = pair.filter(|(key, summed)| is_key_intact(key, summed))?;
        Some((RawKey::decode(key)?, verified_value(key, summed)))
    });
    records.collect()
}

fn intact_in(records: &[Salvaged<'_>]) -> usize {
    records.iter().filter(|record| matches!(record, Some((_, Some(_))))).count()
}

/// Searches all pages for leaves, and hands over the records of each that no newer one overlaps. Some may be
/// from a leaf that had been freed.
pub(crate) fn scavenge(pages: &Pages, emit: Emit<'_>) -> Result<Covered> {
    let (count, mut leaves) = (pages.count()?, Vec::new());
    for page in 1..count {
        let copies = pages.copies(page);
        leaves.extend(
            copies
                .intact
                .filter(|(good, _)| btree::is_leaf(&copies.bytes[*good]))
                .map(|(_, sum)| (Reverse(sum.generation()), page)),
        );
    }
    leaves.sort_unstable();
    let mut covered = Covered::default();
    for (_, first) in leaves {
        let mut leaf = Vec::new();
        // A large leaf goes on in the next pages, up to where its last value ends.
        for copies in (first..count).map(|page| pages.copies(page)) {
            leaf.extend(&copies.bytes[copies.intact.map_or(0, |(good, _)| good)]);
            if btree::leaf_length(&leaf).is_none_or(|length| length <= leaf.len() || length > LARGEST_LEAF) {
                break;
            }
        }
        let records = records_of(&leaf, btree::count_of(&leaf)).into_iter().flatten();
        let records = Vec::from_iter(records.filter_map(|(key, value)| Some((key, value?))));
        let (Some((low, _)), Some((high, _))) = (records.first(), records.last()) else { continue };
        if !covered.overlaps(low, high) {
            covered.0.insert(low.clone(), high.clone());
            records.into_iter().try_for_each(|(key, value)| emit(key, value))?;
        }
    }
    Ok(covered)
}
