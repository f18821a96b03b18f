//! How an open volume is being served, and how much.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

#[derive(Default)]
pub struct Status {
    is_withdrawn: AtomicBool,
    is_scratch: AtomicBool,
    read_bytes: AtomicU64,
    written_bytes: AtomicU64,
}

impl Status {
    pub fn is_withdrawn(&self) -> bool {
        self.is_withdrawn.load(Relaxed)
    }

    pub fn withdraw(&self) {
        self.is_withdrawn.store(true, SeqCst);
    }

    pub fn is_scratch(&self) -> bool {
        self.is_scratch.load(Relaxed)
    }

    pub fn use_for_scratch(&self) {
        self.is_scratch.store(true, SeqCst);
    }

    pub fn count_read(&self, bytes: usize) {
        self.read_bytes.fetch_add(bytes as u64, Relaxed);
    }

    pub fn count_written(&self, bytes: usize) {
        self.written_bytes.fetch_add(bytes as u64, Relaxed);
    }

    /// The bytes of file data that have been read, and written.
    pub fn traffic(&self) -> (u64, u64) {
        (self.read_bytes.load(Relaxed), self.written_bytes.load(Relaxed))
    }
}
