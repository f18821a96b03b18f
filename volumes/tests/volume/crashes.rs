//! The volume against its model. `HELIXFS_SEEDS=100..200` runs other seeds.

use crate::simulation::Run;

#[test]
fn the_volume_matches_the_model_across_crashes() {
    let seeds = crate::seeds(0..240).inspect(|seed| println!("seed {seed}"));
    // Only the long runs fill segments, and so crash in cleaning them.
    let steps = |seed: u64| if seed.is_multiple_of(12) { 400 } else { 60 };
    println!("crashes: {}", seeds.map(|seed| Run::new(seed).with_crashes(steps(seed))).sum::<u64>());
}
