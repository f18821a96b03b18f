//! Compares many counts with what they should be, in memory that grows only with the wrong ones.
//!
//! A first run adds a hash of each key to one of a fixed number of sums, as often as the key is expected, and
//! takes it off as often as is stored. Only for the sums that do not come to zero is there a second, exact run.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use foldhash::quality::RandomState;
use helixfs_store::format::RawKey;
use helixfs_wire::Result;

const SUMS: usize = 1 << 18;

pub struct Balance {
    hasher: RandomState,
    sums: Vec<u64>,
    exact: Option<BTreeMap<RawKey, Counts>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub expected: u64,
    pub stored: u64,
}

impl Balance {
    /// `count` may run twice, and must report the same both times.
    pub fn differences(mut count: impl FnMut(&mut Self) -> Result<()>) -> Result<BTreeMap<RawKey, Counts>> {
        let mut balance = Self { hasher: RandomState::default(), sums: vec![0; SUMS], exact: None };
        count(&mut balance)?;
        if balance.sums.iter().any(|sum| *sum != 0) {
            balance.exact = Some(BTreeMap::new());
            count(&mut balance)?;
        }
        let mut wrong = balance.exact.unwrap_or_default();
        wrong.retain(|_, counts| counts.expected != counts.stored);
        Ok(wrong)
    }

    pub fn expect(&mut self, key: RawKey, count: u64) {
        self.add(key, Counts { expected: count, stored: 0 });
    }

    pub fn find(&mut self, key: RawKey, count: u64) {
        self.add(key, Counts { expected: 0, stored: count });
    }

    fn add(&mut self, key: RawKey, Counts { expected, stored }: Counts) {
        let hash = self.hasher.hash_one(&key);
        let sum = &mut self.sums[(hash >> 32) as usize % SUMS];
        match &mut self.exact {
            // An odd factor never makes zero of a difference.
            None => *sum = sum.wrapping_add((hash | 1).wrapping_mul(expected.wrapping_sub(stored))),
            Some(exact) if *sum != 0 => {
                let counts = exact.entry(key).or_default();
                counts.expected = counts.expected.saturating_add(expected);
                counts.stored = counts.stored.saturating_add(stored);
            }
            Some(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use helixfs_store::format::keys;

    use super::*;

    #[test]
    fn just_the_wrong_counts_are_found() {
        let (key, wrong) = (|number| keys::garbage(number).raw, [(3, 0), (70_000, 7), (99_999, 1 << 63)]);
        let found = Balance::differences(|balance| {
            for number in 0..100_000 {
                (0..2).for_each(|_| balance.expect(key(number), 1));
                balance.find(key(number), wrong.iter().find(|(at, _)| *at == number).map_or(2, |it| it.1));
            }
            Ok(())
        });
        assert_eq!(
            found.unwrap(),
            wrong.map(|(at, stored)| (key(at), Counts { expected: 2, stored })).into()
        );
    }
}
