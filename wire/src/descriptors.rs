//! The process's one budget of file descriptors, which volumes and connections share.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use rustix::process::{Resource, getrlimit};

/// Left for what is not counted: the runtime, the listeners, outgoing connections, and files that are open for a moment.
const UNCOUNTED: usize = 32;
const MOST_CACHED: usize = 4096;

static HELD: AtomicUsize = AtomicUsize::new(0);

/// Counts one descriptor for as long as it lives.
#[derive(Debug)]
pub struct Descriptor(());

impl Descriptor {
    /// For a file that is open already.
    pub fn count() -> Self {
        HELD.fetch_add(1, Relaxed);
        Self(())
    }

    /// For a connection, which can be turned away.
    pub fn take() -> Option<Self> {
        (available() > 0).then(Self::count)
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        HELD.fetch_sub(1, Relaxed);
    }
}

pub fn limit() -> usize {
    getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}

/// How many segments all volumes together keep open.
pub fn cached_files() -> usize {
    (limit() / 8).clamp(1, MOST_CACHED)
}

pub fn available() -> usize {
    limit().saturating_sub(UNCOUNTED + cached_files() + HELD.load(Relaxed))
}
