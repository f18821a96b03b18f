//! Runs a test for many seeds, and fails if no seed has reached a case that the test is for.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;

/// Fewer seeds than this in `HELIXFS_SEEDS` replay a failure, and need not reach every case.
const LONG_RUN: usize = 24;

type Counts = BTreeMap<String, u64>;

thread_local! {
    static REACHED: RefCell<Counts> = RefCell::default();
}

pub fn reached(case: &str) {
    REACHED.with_borrow_mut(|counts| *counts.entry(case.into()).or_default() += 1);
}

/// `HELIXFS_SEEDS=100..200` replaces the usual seeds. The last line says how often each case was reached.
pub fn sweep(name: &str, usual: Range<u64>, cases: &[&str], run: impl Fn(u64)) -> Counts {
    let seeds = std::env::var("HELIXFS_SEEDS").map_or(usual.clone(), |seeds| {
        let (first, end) = seeds.split_once("..").unwrap();
        first.parse().unwrap()..end.parse().unwrap()
    });
    REACHED.take();
    let count = seeds.clone().inspect(|seed| println!("seed {seed}")).map(run).count();
    let counts = REACHED.take();
    let line = String::from_iter(counts.iter().map(|(case, count)| format!(" {case}={count}")));
    println!("sweep {name}: seeds={count}{line}");
    for case in cases.iter().filter(|_| seeds == usual || count >= LONG_RUN) {
        assert!(counts.contains_key(*case), "no seed has reached the case {case}");
    }
    counts
}
