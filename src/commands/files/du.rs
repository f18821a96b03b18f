//! `du`.

use anyhow::{Context, Result};
use helixfs_server::amounts;
use helixfs_wire::op::{Detail, WalkOptions};
use helixfs_wire::{Seek, TreePath, Usage};
use serde_json::json;

use crate::commands::Client;
use crate::commands::output::{self, Row};
use crate::place::Place;

pub async fn du(place: &Place, depth: u32, json: bool) -> Result<()> {
    let options = WalkOptions {
        parts: vec![(TreePath::default(), depth)],
        only_folders: true,
        ..WalkOptions::default()
    };
    let ((_, mut tree, _), mut rows) = (Client::walk(place, options).await?, Vec::new());
    while let Some(entry) = tree.next(&Seek::default()).await.with_context(|| place.to_string())? {
        let usage = match (&entry.detail, entry.problem) {
            (Detail::Directory { below, .. }, _) => *below,
            (_, Some(problem)) => return Err(*problem).with_context(|| place.below(&entry.path)),
            _ => Usage { bytes: entry.attributes.used, objects: 1 },
        };
        let path = [b"/", &entry.path.to_bytes()[..]].concat();
        let cells = vec![amounts::size(usage.bytes), usage.objects.to_string(), place.below(&entry.path)];
        rows.push(Row { cells, json: output::with_path(json!(usage), "path", &Some(path)) });
    }
    output::table(&["BYTES", "OBJECTS", "PLACE"], rows, json)
}
