//! The bodies of the fuzz targets. Each is a module's `run`, which panics on a fault and returns how
//! many of the things that it tried succeeded. `cargo fuzz run NAME` feeds one for as long as it is
//! left to, and the tests below feed each from fixed seeds.
#![allow(clippy::unwrap_used, reason = "a fault is reported by panicking")]

mod dice;
mod fixture;
mod generator;
mod workload;

pub mod disk;
pub mod native;
pub mod nfs;
pub mod nfs4;
pub mod ninep;
pub mod rpc;
pub mod token;

#[cfg(fuzzing)]
pub use libfuzzer_sys::fuzz_target;

/// A target's program. Built without cargo fuzz, it replays the files that it is given.
#[macro_export]
macro_rules! target {
    ($body:ident) => {
        #[cfg(fuzzing)]
        $crate::fuzz_target!(|input: &[u8]| {
            $crate::$body::run(input);
        });

        #[cfg(not(fuzzing))]
        fn main() -> std::io::Result<()> {
            for file in std::env::args().skip(1) {
                println!("{file}");
                $crate::$body::run(&std::fs::read(file)?);
            }
            Ok(())
        }
    };
}

#[cfg(test)]
mod tests {
    /// Also fails if so little succeeds that the inputs cannot be getting past the first checks.
    fn survives(run: fn(&[u8]) -> usize, seeds: u64, length: usize, successes: usize) {
        let outcome_of = |seed| {
            let mut input = vec![0; length];
            fastrand::Rng::with_seed(seed).fill(&mut input);
            std::panic::catch_unwind(|| run(&input)).unwrap_or_else(|_| panic!("seed {seed} fails"))
        };
        let succeeded: usize = (0..seeds).map(outcome_of).sum();
        assert!(succeeded >= successes, "only {succeeded} succeeded");
    }

    #[test]
    fn rpc_survives_random_input() {
        survives(crate::rpc::run, 500, 256, 200);
    }

    #[test]
    fn nfs_survives_random_input() {
        survives(crate::nfs::run, 20, 4096, 1000);
    }

    #[test]
    fn nfs4_survives_random_input() {
        survives(crate::nfs4::run, 30, 8192, 1000);
    }

    #[test]
    fn ninep_survives_random_input() {
        survives(crate::ninep::run, 20, 4096, 800);
    }

    #[test]
    fn native_survives_random_input() {
        survives(crate::native::run, 20, 8192, 1000);
    }

    #[test]
    fn disk_survives_random_input() {
        survives(crate::disk::run, 60, 64, 5000);
    }

    #[test]
    fn token_survives_random_input() {
        survives(crate::token::run, 2000, 128, 150);
    }
}
