//! The families of leaves in which a read has just met bad blocks.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use crate::limits;

#[derive(Default)]
pub struct Suspects(Mutex<BTreeSet<u64>>);

impl Suspects {
    pub fn note(&self, families: &[u64]) {
        let mut all = self.0.lock();
        if all.len() + families.len() > limits::SUSPECTS {
            all.clear();
        }
        all.extend(families);
    }

    pub fn take(&self) -> BTreeSet<u64> {
        std::mem::take(&mut self.0.lock())
    }
}
