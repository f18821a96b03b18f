//! How a server fares as its load grows: `cargo bench --profile dist --bench scale [-- PART...]`.
//!
//! It drives the real binary with the raw clients of the system tests. Each ratio is between two servers that
//! take turns, so that the machine's drift cancels out of it.
#![allow(clippy::unwrap_used, reason = "a benchmark fails by panicking")]

mod costs;
mod crowd;
mod files;
mod mirror;
mod mounts;
mod overwrite;

#[path = "../../tests/system"]
#[allow(dead_code, reason = "the system tests use the rest")]
mod system {
    pub mod etcd;
    pub mod home;
    pub mod nfs_client;
    pub mod ninep_client;
    pub mod process;
    pub mod server;
}

use system::{home, process, server};

const PARTS: [(&str, fn()); 5] = [
    ("files", files::run),
    ("overwrite", overwrite::run),
    ("mounts", mounts::run),
    ("costs", costs::run),
    ("mirror", mirror::run),
];

fn main() {
    let wanted = Vec::from_iter(std::env::args().skip(1).filter(|word| !word.starts_with('-')));
    if let Some(unknown) = wanted.iter().find(|word| PARTS.iter().all(|(name, _)| name != word)) {
        panic!("there is no part `{unknown}`; choose from {:?}", PARTS.map(|(name, _)| name));
    }
    let chosen = PARTS.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|word| word == name));
    chosen.for_each(|(_, run)| run());
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

fn mebibytes(bytes: u64) -> u64 {
    bytes >> 20
}
