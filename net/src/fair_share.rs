//! Shares something of limited size among claimants who do not trust each other.
//!
//! Nobody may hold more than they leave free. So one gets at most half, the next half of the rest, and
//! there is room for a modest newcomer until many have each taken all they can.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::time::Instant;

/// Whether a claimant may come to hold `own`, with which all together would hold `total`.
pub fn is_fair(own: usize, total: usize, limit: usize) -> bool {
    own.saturating_add(total) <= limit
}

/// One value for each key, for as long as somebody refers to it.
pub(crate) struct Accounts<K, V>(Mutex<HashMap<K, Weak<V>>>);

impl<K, V> Default for Accounts<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash, V> Accounts<K, V> {
    pub fn of(&self, key: K, open: impl FnOnce() -> V) -> Arc<V> {
        let mut accounts = self.0.lock();
        if let Some(account) = accounts.get(&key).and_then(Weak::upgrade) {
            return account;
        }
        if accounts.len() == accounts.capacity() {
            accounts.retain(|_, account| account.strong_count() > 0);
            let live = accounts.len();
            accounts.reserve(live);
        }
        let account = Arc::new(open());
        accounts.insert(key, Arc::downgrade(&account));
        account
    }
}

/// A fixed number of units, shared among claimants that are told apart by a `K`.
pub struct FairShare<K> {
    limit: usize,
    total: Arc<AtomicUsize>,
    claimants: Accounts<K, Claimant>,
}

struct Claimant {
    limit: usize,
    total: Arc<AtomicUsize>,
    own: AtomicUsize,
}

impl<K: Eq + Hash> FairShare<K> {
    pub fn new(limit: usize) -> Self {
        Self { limit, total: Arc::default(), claimants: Accounts::default() }
    }

    /// An empty allocation.
    pub fn allocation(&self, claimant: K) -> Allocation {
        let open = || Claimant { limit: self.limit, total: Arc::clone(&self.total), own: 0.into() };
        Allocation { claimant: self.claimants.of(claimant, open), units: 0 }
    }

    /// An allocation of one unit, if that is fair.
    pub fn take(&self, claimant: K) -> Option<Allocation> {
        let mut allocation = self.allocation(claimant);
        allocation.resize(1).then_some(allocation)
    }
}

/// Part of what one claimant holds. Dropping it gives it back.
pub struct Allocation {
    claimant: Arc<Claimant>,
    units: usize,
}

impl Allocation {
    /// Returns false, and changes nothing, if the allocation would grow by more than is fair.
    #[must_use]
    pub fn resize(&mut self, units: usize) -> bool {
        let before = self.units;
        if units == before {
            return true;
        }
        let (own, total) = self.set(units);
        let is_allowed = units < before || is_fair(own, total, self.claimant.limit);
        if !is_allowed {
            self.set(before);
        }
        is_allowed
    }

    pub fn shrink_to(&mut self, units: usize) {
        if units < self.units {
            self.set(units);
        }
    }

    /// Takes over another's units, whatever its own claimant holds already.
    pub(crate) fn absorb(&mut self, other: Self) {
        self.set(self.units + other.units);
    }

    /// Picks which allocation of one unit to evict for this empty one: the oldest of the claimant who holds the most.
    /// Only this one's own claimant, or one who would still hold no less than it, can lose one.
    pub(crate) fn eviction_candidate<'a, T>(
        &self,
        others: impl Iterator<Item = (T, &'a Self, Instant)>,
    ) -> Option<T> {
        let holding = |allocation: &Self| allocation.claimant.own.load(Relaxed);
        let yields =
            |other: &Self| Arc::ptr_eq(&self.claimant, &other.claimant) || holding(other) > holding(self) + 1;
        let others = others.filter(|(_, other, _)| yields(other));
        others.max_by_key(|(_, other, since)| (holding(other), Reverse(*since))).map(|(name, ..)| name)
    }

    /// Returns what the claimant then holds, and what all claimants hold together.
    fn set(&mut self, units: usize) -> (usize, usize) {
        let change = units.wrapping_sub(std::mem::replace(&mut self.units, units));
        let add = |count: &AtomicUsize| count.fetch_add(change, Relaxed).wrapping_add(change);
        (add(&self.claimant.own), add(&self.claimant.total))
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        if self.units > 0 {
            self.set(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_greedy_claimant_gets_half_of_what_is_left() {
        let fair_share = FairShare::new(64);
        let grab = |claimant| Vec::from_iter(std::iter::from_fn(|| fair_share.take(claimant)));
        let mut held = [0, 1, 2].map(grab);
        assert_eq!(held.each_ref().map(Vec::len), [32, 16, 8]);
        assert!(held[0][0].resize(0) && !held[0][0].resize(1) && fair_share.take(3).is_some());
        drop(held);
        assert_eq!(grab(2).len(), 32);
    }

    #[test]
    fn claimants_that_hold_nothing_are_forgotten() {
        let fair_share = FairShare::new(2);
        assert!((0..10_000).all(|claimant| fair_share.take(claimant).is_some()));
        assert!(fair_share.claimants.0.lock().len() < 10);
    }
}
