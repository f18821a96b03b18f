//! Buffers for reads. Large ones are used again, which saves zeroing a megabyte and faulting it in.

use std::ops::{Deref, DerefMut, Range};

use helixfs_store::format::BLOCK;
use helixfs_wire::limits::TRANSFER;
use parking_lot::Mutex;

use crate::limits;

/// A transfer that starts in the middle of a block touches one more.
const LARGE: usize = TRANSFER + BLOCK;

/// Where a buffer starts in its allocation. On Zen 3 the kernel copies 15 times slower to an address that
/// is less than 32 bytes further into its page, as data behind 9P's short header would be.
const SKEW: usize = 64;

static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

#[derive(Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    used: Range<usize>,
}

impl Buffer {
    /// May hold what another client has read, so every byte of it must be written.
    pub fn unerased(length: usize) -> Self {
        let used = SKEW..SKEW + length;
        if !(LARGE / 4..=LARGE).contains(&length) {
            return Self { bytes: vec![0; used.end], used };
        }
        let spare = SPARE.lock().pop();
        Self { bytes: spare.unwrap_or_else(|| vec![0; SKEW + LARGE]), used }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.bytes.len() == SKEW + LARGE {
            let mut spare = SPARE.lock();
            if spare.len() < limits::SPARE_BUFFERS {
                spare.push(std::mem::take(&mut self.bytes));
            }
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.used.clone()]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.used.clone()]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
