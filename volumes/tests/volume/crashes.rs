//! The volume against its model.

use crate::rig::sweep;
use crate::simulation::Run;

#[test]
fn the_volume_matches_the_model_across_crashes() {
    let crashes =
        ["kill", "power_cut", "disk_failure", "in_recovery", "in_doubt", "unstable_lost", "segment_freed"];
    let cases = [&crashes[..], &["restore", "merge", "conflict"]].concat();
    // Only the long runs fill segments, and so crash while compacting them.
    let steps = |seed: u64| if seed.is_multiple_of(12) { 400 } else { 60 };
    sweep("crashes", 0..120, &cases, |seed| Run::new(seed).with_crashes(steps(seed)));
}
