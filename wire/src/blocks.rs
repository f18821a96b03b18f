//! How both ends of a transfer compare content, and find its holes.

use std::ops::Range;

use twox_hash::XxHash3_128;

/// Bytes under one digest.
pub const DIGESTED: usize = 32 << 10;
pub const DIGEST_LENGTH: usize = 16;
/// The smallest hole.
pub const BLOCK: usize = 4096;

/// Each transfer draws its own seed, so nobody can prepare two contents that compare as equal.
pub fn digests(data: &[u8], seed: u64) -> Vec<u8> {
    data.chunks(DIGESTED)
        .flat_map(|chunk| XxHash3_128::oneshot_with_seed(seed, chunk).to_le_bytes())
        .collect()
}

pub fn is_zero(data: &[u8]) -> bool {
    data.chunks(BLOCK).all(|block| block == &[0; BLOCK][..block.len()])
}

/// The ranges of a piece that must be stored. A sparse file keeps every hole, and any other gains one only where the
/// whole piece is zeros.
pub fn stored_ranges(piece: &[u8], is_sparse: bool) -> Vec<Range<usize>> {
    let (step, mut ranges) = (if is_sparse { BLOCK } else { piece.len().max(1) }, Vec::<Range<usize>>::new());
    for (part, start) in piece.chunks(step).zip((0..).step_by(step)).filter(|(part, _)| !is_zero(part)) {
        match ranges.last_mut().filter(|last| last.end == start) {
            Some(last) => last.end += part.len(),
            None => ranges.push(start..start + part.len()),
        }
    }
    ranges
}
