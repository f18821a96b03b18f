//! `cat`.

use std::io::{self, Write};
use std::ops::Range;

use anyhow::{Context, Result};
use helixfs_protocol::transfer::source;

use crate::commands::Client;
use crate::place::Place;

pub async fn cat(places: &[Place], offset: u64, length: Option<u64>) -> Result<()> {
    for place in places {
        write(
            place,
            offset..length.map_or(u64::MAX, |length| offset.saturating_add(length)),
            io::stdout().lock(),
        )
        .await?;
    }
    Ok(())
}

pub async fn write(place: &Place, range: Range<u64>, mut out: impl Write) -> Result<()> {
    let (client, _, file) = Client::walk(place, source::walk()).await?;
    source::read(&client, &file, range, |data| out.write_all(data))
        .await
        .with_context(|| place.to_string())?;
    Ok(out.flush()?)
}
