//! Real servers, with an arbiter and clients, on a simulated disk, network and clock. A seed picks the layout, and the
//! kills, power cuts, pauses and partitions.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod clients;
mod cluster;
mod history;
mod machine;
mod network;
#[path = "../rig/sweep.rs"]
mod sweep;

use cluster::Cluster;
use history::History;
use sweep::sweep;

/// A way to break the protocol, which the checks must notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// The primary goes on alone, while the arbiter still names its mirror.
    DropIsNotRecorded,
    /// A mirror is told that it is in sync, though the primary answers without it.
    MirrorIsNotAwaited,
    /// A mirror takes over after a third of the time that it has promised.
    PromiseIsCutShort,
}

fn run(seed: u64, flaw: Option<Flaw>) -> Result<History, String> {
    Cluster::new(seed, flaw).run(flaw)
}

/// With one seed in `HELIXFS_SEEDS`, it shows the faults and the servers' logs.
#[test]
fn nothing_acknowledged_is_lost_and_the_history_is_linearizable() {
    let is_replay = |seeds: String| {
        seeds
            .split_once("..")
            .is_some_and(|(first, end)| first.parse() == end.parse().map(|end: u64| end - 1))
    };
    let log = tracing_subscriber::fmt().without_time().with_target(false).with_test_writer().finish();
    let _shown =
        std::env::var("HELIXFS_SEEDS").is_ok_and(is_replay).then(|| tracing::subscriber::set_default(log));
    let cases = ["failover", "promotion without an arbiter", "set aside"];
    sweep("failover", 0..32, &cases, |seed| drop(run(seed, None).unwrap()));
}

#[test]
fn a_seed_gives_the_same_history_again() {
    let events =
        || Vec::from_iter(run(1, None).unwrap().events.iter().map(|it| (it.access, it.began, it.ended)));
    assert!(events() == events());
}

#[test]
fn each_way_of_breaking_the_protocol_is_caught() {
    for flaw in [Flaw::DropIsNotRecorded, Flaw::MirrorIsNotAwaited, Flaw::PromiseIsCutShort] {
        let is_unsafe = |violation: &String| {
            ["two primaries", "not linearizable", "is lost", "a revoked token"]
                .iter()
                .any(|it| violation.contains(it))
        };
        let caught = (0..200).find_map(|seed| Some((seed, run(seed, Some(flaw)).err().filter(is_unsafe)?)));
        println!("{flaw:?}: {:?}", caught.unwrap_or_else(|| panic!("{flaw:?} went unnoticed")));
    }
}
