//! The volume server of helixfs. It is a part of the `helixfs` program, and has no stable interface of its own.
//!
//! Its modules are layers, listed here from the bottom up. Each uses only those before it.

mod limits;

mod fs;

mod access;

mod open_state;

mod commits;

mod maintenance;

pub mod replication;

mod agent;

mod volume;

mod host;

pub use helixfs_store::format::{ExportRule, PathEntry};
pub use host::{Archived, Condition, Host, Mirrored, Statistics, VolumeStatistics};
pub use maintenance::{Archive, ArchivePolicy, Checks, Spare, Spares};
pub use replication::{Arbiter, Found, Network, Peers, Roster};
pub use volume::Volume;

#[cfg(test)]
mod tests {
    use std::path::Path;

    fn source_of(module: &Path) -> String {
        match std::fs::read_dir(module) {
            Ok(folder) => folder.map(|entry| source_of(&entry.unwrap().path())).collect(),
            Err(_) => std::fs::read_to_string(module.with_extension("rs")).unwrap(),
        }
    }

    #[test]
    fn each_layer_uses_only_those_before_it() {
        let declared = include_str!("lib.rs").lines().map(|line| line.trim_start_matches("pub "));
        let layers = Vec::from_iter(declared.filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';')));
        for (height, layer) in layers.iter().enumerate() {
            let source = source_of(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(layer));
            assert!(!source.contains("super::super"), "{layer} hides where a path leads");
            for path in source.split("crate::").skip(1) {
                let first = path.split([':', ';']).next().unwrap().trim_matches(['{', '}']);
                assert!(first.split(", ").all(|it| layers[..=height].contains(&it)), "{layer} uses {first}");
            }
        }
    }
}
