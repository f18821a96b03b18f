//! The volume server of helixfs. It is a part of the `helixfs` program, and has no stable interface of its own.
//!
//! Its modules are layers, listed here from the bottom up, and each calls only those before it.

mod limits;

mod identity;

mod content;

mod objects;

mod directories;

mod grants;

mod opens;

mod transactions;

mod healing;

pub mod copy;

mod reclaim;

mod check;
mod tier;

mod agent;

mod volume;

mod mirror;

mod host;

pub use check::progress::Checks;
pub use healing::Spare;
pub use host::{Archived, Condition, Figures, Host, Mirrored, Statistics};
pub use mirror::{Arbiter, Peers};
pub use tier::Archive;
pub use volume::Volume;

#[cfg(test)]
mod tests {
    use std::path::Path;

    fn code_in(path: &Path) -> String {
        match std::fs::read_dir(path) {
            Ok(folder) => folder.map(|entry| code_in(&entry.unwrap().path())).collect(),
            Err(_) => std::fs::read_to_string(path.with_extension("rs")).unwrap(),
        }
    }

    #[test]
    fn each_layer_calls_only_those_before_it() {
        let declared = include_str!("lib.rs").lines().map(|line| line.trim_start_matches("pub "));
        let layers = Vec::from_iter(declared.filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';')));
        for (height, layer) in layers.iter().enumerate() {
            let code = code_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(layer));
            let code = String::from_iter(code.lines().filter(|line| !line.trim_start().starts_with("//")));
            for path in code.split("crate::").skip(1) {
                let named = match path.strip_prefix('{') {
                    Some(list) => list.split('}').next(),
                    None => path.split(|it: char| !it.is_alphabetic()).next(),
                };
                let mut named = named.unwrap().split(',').map(|name| name.trim().to_lowercase());
                assert_eq!(named.find(|name| layers[height + 1..].contains(&name.as_str())), None, "{layer}");
            }
        }
    }
}
