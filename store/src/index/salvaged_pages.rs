//! Reads the index's pages without redb: to list those in use, and to save the records around a damaged one.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Bound;

use helixfs_wire::Result;

use super::pages::Pages;
use crate::format::btree::{self, Pointer};
use crate::format::pages::PAGE;
use crate::format::{RawKey, keys};

/// Far more than a tree of the largest index has.
const HEIGHT: usize = 32;
/// A record takes more than this of a leaf.
const LEAST_RECORD: usize = 32;
const LARGEST_LEAF: usize = 256 << 20;

/// Keys whose records are lost, if they had any. A single key, with both ends included, had one.
pub type Hole = (Bound<RawKey>, Bound<RawKey>);

pub fn sole_key(hole: &Hole) -> Option<&RawKey> {
    if let Bound::Included(key) = &hole.0 { Some(key) } else { None }
}

/// The holes that span more than one key.
pub fn runs(holes: &[Hole]) -> impl Iterator<Item = &Hole> {
    holes.iter().filter(|hole| sole_key(hole).is_none())
}

/// The last key of each of some leaves, by its first.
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

/// Visits every page of the last commit that can be reached, and says whether one file or the other has each.
pub fn visit_pages(pages: &Pages, visit: &mut dyn FnMut(u64)) -> bool {
    let mut is_whole = true;
    let catalogs = pages.head().map(|head| btree::catalogs(&head)).unwrap_or_default();
    let mut pending = Vec::from_iter(catalogs.into_iter().flatten().map(|root| (root, true)));
    while let Some((pointer, is_catalog)) = pending.pop() {
        pointer.pages().for_each(&mut *visit);
        let Some(([page, _], true)) = read(pages, pointer) else {
            is_whole = false;
            continue;
        };
        if btree::is_branch(&page) {
            pending.extend(btree::children(&page).map(|child| (child, is_catalog)));
        } else if is_catalog {
            pending.extend(table_roots(&page).map(|root| (root, false)));
        }
    }
    is_whole
}

fn table_roots(leaf: &[u8]) -> impl Iterator<Item = Pointer> {
    btree::pairs(leaf, btree::count_of(leaf)).filter_map(|pair| btree::table_root(pair?.1))
}

/// The best that each file has, and whether that passes our checksums.
fn read(pages: &Pages, pointer: Pointer) -> Option<([Vec<u8>; 2], bool)> {
    let (mut versions, mut is_intact) = ([Vec::new(), Vec::new()], true);
    pages.count().ok().filter(|count| pointer.pages().end <= *count)?;
    for copies in pointer.pages().map(|page| pages.copies(page)) {
        is_intact &= copies.intact.is_some();
        for (own, version) in versions.iter_mut().enumerate() {
            version.extend(&copies.bytes[copies.intact.map_or(own, |(good, _)| good)]);
        }
    }
    Some((versions, is_intact))
}

/// Hands over, in order, each intact record of the last commit.
pub fn gather(pages: &Pages, keep: &mut dyn FnMut(RawKey, &[u8]) -> Result<()>) -> Result<SalvagedPages> {
    let mut walk = Walk {
        pages,
        keep,
        holes: Vec::new(),
        last: None,
        is_in_hole: false,
        leaf_depth: None,
        highest_loss: None,
    };
    let catalog = pages.head().and_then(|head| read(pages, btree::catalogs(&head)[0]?));
    let roots = Vec::from_iter(
        catalog.iter().flat_map(|(versions, _)| versions).flat_map(|page| table_roots(page).take(1)),
    );
    let is_catalog_intact = catalog.is_some_and(|(_, is_intact)| is_intact);
    match roots.into_iter().find(|root| is_catalog_intact || walk.authentic(*root).is_some()) {
        Some(root) => walk.descend(root, 0, true)?,
        None => walk.lose_page(0),
    }
    let is_cut_off = walk.highest_loss.is_some_and(|depth| Some(depth) != walk.leaf_depth);
    walk.close_hole(Bound::Unbounded);
    Ok(SalvagedPages { holes: walk.holes, is_cut_off })
}

struct Walk<'a> {
    pages: &'a Pages,
    keep: &'a mut dyn FnMut(RawKey, &[u8]) -> Result<()>,
    holes: Vec<Hole>,
    last: Option<RawKey>,
    is_in_hole: bool,
    leaf_depth: Option<usize>,
    highest_loss: Option<usize>,
}

impl Walk<'_> {
    fn authentic(&self, pointer: Pointer) -> Option<Vec<u8>> {
        read(self.pages, pointer)?.0.into_iter().find(|version| pointer.matches(version))
    }

    /// A damaged branch may point at an old page, so only what its hashes vouch for is taken from it.
    fn descend(&mut self, pointer: Pointer, depth: usize, is_pointer_sure: bool) -> Result<()> {
        let Some((versions, is_intact)) = read(self.pages, pointer).filter(|_| depth < HEIGHT) else {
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
            None => self.pick_over(&versions, depth),
        }
    }

    fn pick_over(&mut self, versions: &[Vec<u8>; 2], depth: usize) -> Result<()> {
        let vouched =
            |page: &Vec<u8>| btree::children(page).filter(|child| self.authentic(*child).is_some()).count();
        if let Some(branch) =
            versions.iter().max_by_key(|page| vouched(page)).filter(|page| vouched(page) > 0)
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
                Some(value) => (self.keep)(key, value)?,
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
        let (key, summed) = pair.filter(|(key, summed)| keys::is_key_intact(key, summed))?;
        Some((RawKey::decode(key)?, keys::verified(key, summed)))
    });
    records.collect()
}

fn intact_in(records: &[Salvaged<'_>]) -> usize {
    records.iter().filter(|record| matches!(record, Some((_, Some(_))))).count()
}

/// Searches all pages for leaves, and hands over the records of each that no newer one overlaps. Some may be
/// from a leaf that had been freed.
pub fn scavenge(pages: &Pages, keep: &mut dyn FnMut(RawKey, &[u8]) -> Result<()>) -> Result<Covered> {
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
            records.into_iter().try_for_each(|(key, value)| keep(key, value))?;
        }
    }
    Ok(covered)
}
