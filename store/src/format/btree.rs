//! redb's pages, file format 3, as far as it takes to find what is left of a damaged database. redb itself
//! stops at the first bad page.

use std::ops::Range;

use twox_hash::XxHash3_128;

const LEAF: u8 = 1;
const BRANCH: u8 = 2;
const PAGES_PER_REGION: u64 = 1 << 20;

/// A page's number, and the hash that its content must have.
#[derive(Clone, Copy)]
pub struct Pointer {
    number: u64,
    hash: u128,
}

impl Pointer {
    fn at(bytes: &[u8], number: usize, hash: usize) -> Option<Self> {
        Some(Self {
            number: u64::from_le_bytes(field(bytes, number)?),
            hash: u128::from_le_bytes(field(bytes, hash)?),
        })
    }

    /// The pages of the file that it covers. One large page of redb covers several.
    pub fn pages(self) -> Range<u64> {
        let (order, region) = (self.number >> 59, (self.number >> 20) % PAGES_PER_REGION);
        let first = 1 + region * PAGES_PER_REGION + (self.number << order) % PAGES_PER_REGION;
        first..first + (1 << order)
    }

    /// Whether the page has the expected hash. This holds only for trees whose keys and values vary in length.
    pub fn matches(self, page: &[u8]) -> bool {
        let count = count_of(page);
        let last_end = match page.first() {
            Some(&LEAF) => leaf_length(page),
            Some(&BRANCH) if count > 0 => offset(page, 8 + 24 * (count + 1) + 4 * (count - 1)),
            _ => None,
        };
        last_end.and_then(|end| page.get(..end)).is_some_and(|used| XxHash3_128::oneshot(used) == self.hash)
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

fn offset(page: &[u8], at: usize) -> Option<usize> {
    field(page, at).map(|bytes| u32::from_le_bytes(bytes) as usize)
}

pub fn count_of(page: &[u8]) -> usize {
    field(page, 2).map_or(0, |bytes| u16::from_le_bytes(bytes).into())
}

pub fn leaf_length(leaf: &[u8]) -> Option<usize> {
    offset(leaf, 8 * Some(count_of(leaf)).filter(|count| *count > 0)?)
}

pub fn is_leaf(page: &[u8]) -> bool {
    page.first() == Some(&LEAF)
}

pub fn is_branch(page: &[u8]) -> bool {
    page.first() == Some(&BRANCH)
}

/// The trees that list our tables and redb's own, as of the last commit.
pub fn catalogs(head: &[u8]) -> [Option<Pointer>; 2] {
    let slot = 64 + 128 * head.get(9).map_or(0, |flags| usize::from(flags & 1));
    [0, 1].map(|which| {
        let at = slot + 8 + 32 * which;
        Pointer::at(head, at, at + 8).filter(|_| head[slot + 1 + which] != 0)
    })
}

/// How many pages the file had when the header was written.
pub fn page_count(head: &[u8]) -> u64 {
    let [full_regions, rest] = [24, 28].map(|at| field(head, at).map_or(0, u32::from_le_bytes));
    1 + u64::from(full_regions) * PAGES_PER_REGION + u64::from(rest)
}

/// The root of a table, from its definition in a catalog.
pub fn table_root(definition: &[u8]) -> Option<Pointer> {
    Pointer::at(definition, 10, 18).filter(|_| definition[9] != 0)
}

pub fn children(branch: &[u8]) -> impl Iterator<Item = Pointer> {
    let count = count_of(branch) + 1;
    (0..count).map_while(move |child| Pointer::at(branch, 8 + 16 * count + 8 * child, 8 + 16 * child))
}

/// The keys and values of a leaf that has `count` of them. One that is out of bounds is `None`.
pub fn pairs(leaf: &[u8], count: usize) -> impl Iterator<Item = Option<(&[u8], &[u8])>> {
    // All keys come first, and each piece starts where the one before it ends.
    let piece = move |number: usize| {
        let start = if number == 0 { 4 + 8 * count } else { offset(leaf, 4 * number)? };
        leaf.get(start..offset(leaf, 4 + 4 * number)?)
    };
    (0..count).map(move |number| piece(number).zip(piece(count + number)))
}
