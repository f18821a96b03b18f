//! Every encoding that reaches the disk. `docs/format.md` describes them.

mod files;
pub mod keys;
mod log;
mod records;
mod tree;
mod versions;

use std::sync::LazyLock;

use crc_fast::CrcParams;

pub use files::*;
pub use keys::{Key, RawKey};
pub use log::*;
pub use records::*;
pub use tree::*;
pub use versions::*;

/// Raised by any change to an encoding in this module.
pub const VERSION: u32 = 1;

/// CRC-32C.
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

fn with_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(checksum(&bytes).to_le_bytes());
    bytes
}

fn without_checksum(bytes: &[u8]) -> Option<&[u8]> {
    let (body, sum) = bytes.split_last_chunk()?;
    (checksum(body) == u32::from_le_bytes(*sum)).then_some(body)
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
}
