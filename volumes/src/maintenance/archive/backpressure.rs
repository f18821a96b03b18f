//! Makes writes wait while they outrun the archive.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use helixfs_store::Store;
use tokio::sync::Notify;

pub struct Backpressure {
    /// Writes wait once the log has taken this many bytes.
    blocks_at: AtomicU64,
    pub caught_up: Notify,
}

impl Default for Backpressure {
    fn default() -> Self {
        Self { blocks_at: AtomicU64::new(u64::MAX), caught_up: Notify::new() }
    }
}

impl Backpressure {
    /// Lets so many more bytes be logged before writes wait, or with `None` any number.
    pub fn allow(&self, store: &Store, bytes: Option<u64>) {
        self.blocks_at.store(bytes.map_or(u64::MAX, |bytes| store.log.head().logged_bytes + bytes), Relaxed);
        self.caught_up.notify_waiters();
    }

    pub fn is_on(&self, store: &Store) -> bool {
        let at = self.blocks_at.load(Relaxed);
        at != u64::MAX && store.log.head().logged_bytes >= at
    }
}
