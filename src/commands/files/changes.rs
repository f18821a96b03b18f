//! Lists changes by path, for `sync`, `diff`, `watch` and `fork diff`.

use std::io::{self, Write};

use helixfs_wire::{Difference, DifferenceKind, Escaped};
use serde_json::{Value, json};

use crate::commands::output::{self, JsonArray};

#[warn(clippy::wildcard_enum_match_arm)]
fn word(kind: DifferenceKind) -> &'static str {
    match kind {
        DifferenceKind::Added => "added",
        DifferenceKind::Removed => "removed",
        DifferenceKind::Replaced => "replaced",
        DifferenceKind::Modified => "modified",
        _ => "changed",
    }
}

pub fn line(Difference { path, kind, .. }: &Difference) -> String {
    format!("{:<9} {}", word(*kind), Escaped(path))
}

pub fn json(Difference { path, kind, .. }: &Difference) -> Value {
    output::with_path(json!({"change": word(*kind)}), "path", &Some(path))
}

/// Lines, or one JSON array.
pub struct Listing<W> {
    out: W,
    array: Option<JsonArray>,
}

impl<W: Write> Listing<W> {
    pub fn new(out: W, is_json: bool) -> Self {
        Self { out, array: is_json.then(JsonArray::default) }
    }

    pub fn push(&mut self, change: &Difference) -> io::Result<()> {
        match &mut self.array {
            Some(array) => array.push(&mut self.out, &json(change)),
            None => writeln!(self.out, "{}", line(change)),
        }
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.array.map_or(Ok(()), |array| array.finish(&mut self.out)).and_then(|()| self.out.flush())
    }
}
