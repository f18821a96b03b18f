//! The objects with a change that is meant to be stable, and is not yet. A reader of one waits, as a failover or
//! a power cut could otherwise take back what it has seen.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use helixfs_store::Transaction;
use helixfs_store::format::Address;
use helixfs_store::format::tables::OBJECTS;
use helixfs_wire::ObjectId;

/// Objects share these, which costs a reader a needless wait at worst.
const SLOTS: usize = 1021;

pub struct UnstableObjects([AtomicU64; SLOTS]);

impl Default for UnstableObjects {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU64::new(0)))
    }
}

impl UnstableObjects {
    fn slot(&self, id: u64) -> &AtomicU64 {
        &self.0[(id % SLOTS as u64) as usize]
    }

    /// Call it just before the transaction commits.
    pub fn note(&self, transaction: &Transaction<'_>) {
        let within_commit = transaction.log.head().address.plus(1);
        let objects = transaction.changed_keys().into_iter().filter(|key| key.table == OBJECTS);
        objects.for_each(|key| self.slot(key.id).store(within_commit.0, SeqCst));
    }

    /// How far the log must be stable before the object is shown.
    pub fn stable_at(&self, object: ObjectId) -> Address {
        Address(self.slot(object.0).load(SeqCst))
    }
}
