//! The memory that one client's sessions and state ids take.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use helixfs_net::Allocation;
use parking_lot::Mutex;

use crate::limits;

pub struct MemoryBudget {
    /// Until the client is authenticated it has only the baseline. After that it draws on its source's fair share.
    is_authenticated: AtomicBool,
    /// The bytes in use. This lock is taken last.
    used: Mutex<(usize, Allocation)>,
}

/// Dropping it gives the bytes back.
pub struct Reservation {
    memory: Arc<MemoryBudget>,
    bytes: usize,
}

impl MemoryBudget {
    pub fn new(allocation: Allocation) -> Arc<Self> {
        Arc::new(Self { is_authenticated: AtomicBool::new(false), used: Mutex::new((0, allocation)) })
    }

    pub fn is_authenticated(&self) -> bool {
        self.is_authenticated.load(Relaxed)
    }

    pub fn mark_authenticated(&self) {
        if !self.is_authenticated() {
            let (used, allocation) = &mut *self.used.lock();
            self.is_authenticated.fetch_or(allocation.resize(limits::CLIENT_BYTES.max(*used)), Relaxed);
        }
    }

    pub fn charged(&self) -> usize {
        limits::CLIENT_BYTES.max(self.used.lock().0)
    }

    pub fn reserve(self: &Arc<Self>, bytes: usize) -> Option<Reservation> {
        let (used, allocation) = &mut *self.used.lock();
        let wanted = *used + bytes;
        let fits = wanted <= limits::CLIENT_BYTES || (self.is_authenticated() && allocation.resize(wanted));
        *used = fits.then_some(wanted)?;
        Some(Reservation { memory: Arc::clone(self), bytes })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let (used, allocation) = &mut *self.memory.used.lock();
        *used -= self.bytes;
        allocation.shrink_to(limits::CLIENT_BYTES.max(*used));
    }
}
