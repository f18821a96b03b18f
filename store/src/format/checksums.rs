//! CRC-32C.

use std::sync::LazyLock;

use crc_fast::CrcParams;
use smallvec::SmallVec;

use super::{BLOCK, FANOUT};

pub fn checksum(bytes: &[u8]) -> u32 {
    // Spelling out the parameters picks the carry-less multiply. On a block that is twice as fast
    // as the crate's CRC-32C routine, where the processor's own CRC instruction is slow.
    static SPELLED_OUT: LazyLock<CrcParams> = LazyLock::new(|| {
        CrcParams::new("CRC-32C", 32, 0x1edc_6f41, 0xffff_ffff, true, 0xffff_ffff, 0xe306_9283)
    });
    if bytes.len() < BLOCK / 4 {
        crc_fast::crc32_iscsi(bytes)
    } else {
        crc_fast::checksum_with_params(*SPELLED_OUT, bytes) as u32
    }
}

pub fn with_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(checksum(&bytes).to_le_bytes());
    bytes
}

pub fn without_checksum(bytes: &[u8]) -> Option<&[u8]> {
    let (body, sum) = bytes.split_last_chunk()?;
    (checksum(body) == u32::from_le_bytes(*sum)).then_some(body)
}

/// The checksum of each block. The last may be short.
pub fn block_checksums(bytes: &[u8]) -> SmallVec<[u32; FANOUT]> {
    let mut sums = SmallVec::new();
    #[cfg(target_arch = "x86_64")]
    sums.extend(bytes.as_chunks().0.as_chunks().0.iter().map_while(four_at_once::checksums).flatten());
    sums.extend(bytes[sums.len() * BLOCK..].chunks(BLOCK).map(checksum));
    sums
}

/// Blocks are independent, so two can go through the CRC unit while two go through the multiplier.
/// On Zen 3 that takes 31 µs for a MiB, where one block at a time takes 72 µs at best.
#[cfg(target_arch = "x86_64")]
mod four_at_once {
    use std::arch::x86_64::*;

    use super::BLOCK;

    /// Returns `None` on a processor that lacks the instructions. This is the only `unsafe` code in helixfs.
    #[expect(unsafe_code, reason = "without it, checksums are a fifth of the server's time on large reads")]
    pub fn checksums(blocks: &[[u8; BLOCK]; 4]) -> Option<[u32; 4]> {
        let is_able = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("vpclmulqdq")
            && is_x86_feature_detected!("sse4.2");
        // SAFETY: the function is safe but for needing these features, and the processor has them.
        is_able.then(|| unsafe { interleaved(blocks) })
    }

    /// x^power modulo the polynomial, with its bits reflected.
    const fn power_of_x(power: u32) -> i64 {
        let (mut remainder, mut step) = (1_u32 << 31, 0);
        while step < power {
            remainder = (remainder >> 1) ^ ((remainder & 1) * 0x82f6_3b78);
            step += 1;
        }
        remainder as i64
    }

    #[target_feature(enable = "avx2,vpclmulqdq,sse4.2")]
    fn interleaved(blocks: &[[u8; BLOCK]; 4]) -> [u32; 4] {
        // Multiplying its two halves by these moves a lane 256 bits along the message.
        let (first, second) = const { (power_of_x(256 + 31), power_of_x(256 - 33)) };
        let factors = _mm256_set_epi64x(second, first, second, first);
        let rows = blocks.as_flattened().as_chunks::<8>().0.as_chunks::<4>().0;
        let words = |block: usize, row: usize| {
            let ([a, b, c, d], word) = (rows[block * (BLOCK / 32) + row], u64::from_le_bytes);
            [word(a), word(b), word(c), word(d)]
        };
        let vector = |[a, b, c, d]: [u64; 4]| _mm256_set_epi64x(d as i64, c as i64, b as i64, a as i64);
        let feed = |sum, [a, b, c, d]: [u64; 4]| {
            _mm_crc32_u64(_mm_crc32_u64(_mm_crc32_u64(_mm_crc32_u64(sum, a), b), c), d)
        };

        let start = u64::from(u32::MAX);
        let mut sums = [0, 1].map(|block| feed(start, words(block, 0)));
        let mut folded =
            [2, 3].map(|block| _mm256_xor_si256(vector(words(block, 0)), vector([start, 0, 0, 0])));
        for row in 1..BLOCK / 32 {
            for pair in 0..2 {
                sums[pair] = feed(sums[pair], words(pair, row));
                let low = _mm256_clmulepi64_epi128::<0x00>(folded[pair], factors);
                let high = _mm256_clmulepi64_epi128::<0x11>(folded[pair], factors);
                folded[pair] = _mm256_xor_si256(_mm256_xor_si256(low, high), vector(words(2 + pair, row)));
            }
        }
        let [third, fourth] = folded.map(|it| {
            let rest = [
                _mm256_extract_epi64::<0>(it),
                _mm256_extract_epi64::<1>(it),
                _mm256_extract_epi64::<2>(it),
                _mm256_extract_epi64::<3>(it),
            ];
            feed(0, rest.map(|word| word as u64))
        });
        [sums[0], sums[1], third, fourth].map(|sum| !(sum as u32))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_crc32c_at_every_length() {
        assert_eq!(checksum(b"123456789"), 0xe306_9283);
        let bytes: Vec<u8> = (0..=255).cycle().take(BLOCK + 40).collect();
        for start in 0..bytes.len() {
            assert_eq!(checksum(&bytes[start..]), crc_fast::crc32_iscsi(&bytes[start..]));
        }
    }

    #[test]
    fn blocks_have_the_same_checksums_together_as_alone() {
        let mut bytes = vec![0; 10 * BLOCK];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        for start in (0..=bytes.len()).step_by(BLOCK / 4).chain([1, 7]) {
            let alone = Vec::from_iter(bytes[start..].chunks(BLOCK).map(crc_fast::crc32_iscsi));
            assert_eq!(block_checksums(&bytes[start..])[..], alone);
        }
    }
}
