//! `pin` and `unpin`.

use anyhow::{Context, Result, bail};
use helixfs_wire::{Error, op};

use crate::commands::Client;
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
