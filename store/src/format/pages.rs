//! How the pages of the index lie in each of its two files: in groups, each behind a page of their sums.

use super::{checksum, with_checksum, without_checksum};

pub const PAGE: usize = 4096;
pub(crate) const SUM_LENGTH: usize = 8;
pub(crate) const GROUP: u64 = (PAGE / SUM_LENGTH) as u64;

/// The first page is the only one that is overwritten while it is in use. So it is one sector, with its own checksum.
pub(crate) const HEAD_SECTOR: usize = 512;
pub(crate) const HEAD_LENGTH: usize = HEAD_SECTOR - 8 - 4;

pub(crate) fn page_offset(page: u64) -> u64 {
    (page + page / GROUP + 1) * PAGE as u64
}

pub(crate) fn sum_offset(page: u64) -> u64 {
    page / GROUP * (GROUP + 1) * PAGE as u64 + page % GROUP * SUM_LENGTH as u64
}

pub(crate) fn file_length(pages: u64) -> u64 {
    (pages + pages.div_ceil(GROUP)) * PAGE as u64
}

pub(crate) fn pages_in(file_length: u64) -> u64 {
    let stored = file_length / PAGE as u64;
    stored - stored.div_ceil(GROUP + 1)
}

/// A page's checksum, and the generation in which it was written. It lies apart from the page, and covers
/// its number, so a lost or misplaced write is caught too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PageSum(pub [u8; SUM_LENGTH]);

impl PageSum {
    pub fn of(page: u64, bytes: &[u8], generation: u32) -> Self {
        let covered = [page, u64::from(generation) << 32 | u64::from(checksum(bytes))].map(u64::to_le_bytes);
        Self((u64::from(generation) << 32 | u64::from(checksum(covered.as_flattened()))).to_le_bytes())
    }

    pub(crate) fn generation(self) -> u32 {
        (u64::from_le_bytes(self.0) >> 32) as u32
    }

    pub fn matches(self, page: u64, bytes: &[u8]) -> bool {
        self == Self::of(page, bytes, self.generation())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Head {
    /// Counts up with each synced change, so a file that has been left behind is known.
    pub generation: u64,
    pub bytes: [u8; HEAD_LENGTH],
}

impl Head {
    pub fn encode(&self) -> Vec<u8> {
        with_checksum([&self.bytes[..], &self.generation.to_le_bytes()].concat())
    }

    pub fn decode(sector: &[u8]) -> Option<Self> {
        let (bytes, generation) = without_checksum(sector)?.split_last_chunk()?;
        Some(Self { generation: u64::from_le_bytes(*generation), bytes: bytes.try_into().ok()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_and_sums_never_overlap() {
        for pages in [1, 2, GROUP - 1, GROUP, GROUP + 1, 3 * GROUP] {
            assert_eq!(pages_in(file_length(pages)), pages);
            assert_eq!(page_offset(pages - 1) + PAGE as u64, file_length(pages));
            assert_eq!(sum_offset(pages) / PAGE as u64 + 1, page_offset(pages / GROUP * GROUP) / PAGE as u64);
        }
    }
}
