//! `pin` and `unpin`, and where `stat` finds a file.

use anyhow::{Context, Result, bail};
use helixfs_wire::{Error, Kind, Node, Residency, op};
use serde_json::{Value, json};

use super::Client;
use crate::place::Place;

pub async fn set(places: &[Place], is_pinned: bool) -> Result<()> {
    for place in places {
        let client = Client::of(place).await?;
        match client.ask(op::Pin { object: client.get(place).await?.handle, is_pinned }).await {
            Err(Error::NotFound) => bail!("{place} has no pin of its own"),
            set => set.with_context(|| place.to_string())?,
        }
    }
    Ok(())
}

/// The fields that `stat` adds.
pub async fn residency(client: &Client, node: &Node) -> Result<[(&'static str, Value); 3]> {
    let (mut total, mut next) = (Residency::default(), Some(0));
    while let Some(from) = next {
        let found;
        (found, next) = client.ask(op::Locate { object: node.handle, from }).await?;
        total.local_bytes += found.local_bytes;
        total.cached_bytes += found.cached_bytes;
        total.archived_bytes += found.archived_bytes;
        total.is_pinned = found.is_pinned;
    }
    let word = match (total.local_bytes + total.cached_bytes, total.archived_bytes) {
        (_, 0) => "local",
        (0, _) => "archive",
        _ => "both",
    };
    let bytes =
        json!({"local": total.local_bytes, "cached": total.cached_bytes, "archive": total.archived_bytes});
    let bytes = if node.attributes.kind == Kind::File { bytes } else { Value::Null };
    Ok([("where", word.into()), ("stored", bytes), ("pinned", total.is_pinned.into())])
}
