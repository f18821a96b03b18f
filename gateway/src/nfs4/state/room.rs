//! The memory that one client's sessions and state ids take.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use helixfs_net::Allocation;
use parking_lot::Mutex;

use crate::limits;

pub struct Room {
    /// Its source's ration pays for it. Until then it has only the baseline.
    is_welcome: AtomicBool,
    /// The bytes in use. Taken last.
    used: Mutex<(usize, Allocation)>,
}

/// Dropping it gives the bytes back.
pub struct Claim {
    room: Arc<Room>,
    bytes: usize,
}

impl Room {
    pub fn new(allocation: Allocation) -> Arc<Self> {
        Arc::new(Self { is_welcome: AtomicBool::new(false), used: Mutex::new((0, allocation)) })
    }

    pub fn is_welcome(&self) -> bool {
        self.is_welcome.load(Relaxed)
    }

    pub fn welcome(&self) {
        if !self.is_welcome() {
            let (used, allocation) = &mut *self.used.lock();
            self.is_welcome.fetch_or(allocation.resize(limits::CLIENT_BYTES.max(*used)), Relaxed);
        }
    }

    pub fn claim(self: &Arc<Self>, bytes: usize) -> Option<Claim> {
        let (used, allocation) = &mut *self.used.lock();
        let wanted = *used + bytes;
        (wanted <= limits::CLIENT_BYTES || (self.is_welcome() && allocation.resize(wanted))).then(|| {
            *used = wanted;
            Claim { room: Arc::clone(self), bytes }
        })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let (used, allocation) = &mut *self.room.used.lock();
        *used -= self.bytes;
        allocation.shrink_to(limits::CLIENT_BYTES.max(*used));
    }
}
