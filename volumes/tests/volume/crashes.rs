//! The volume against its model. `HELIXFS_SEEDS=100..200` runs other seeds.

use crate::simulation::Run;

#[test]
fn the_volume_matches_the_model_across_crashes() {
    let seeds = crate::seeds(0..16).inspect(|seed| println!("seed {seed}"));
    println!("crashes: {}", seeds.map(|seed| Run::new(seed).with_crashes(400)).sum::<u64>());
}
