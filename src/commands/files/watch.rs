//! `watch`.

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use helixfs_protocol::Cursor;
use helixfs_protocol::client::{Notice, Watcher};
use helixfs_wire::{Error, Sanitized};
use serde_json::json;

use super::changes;
use crate::commands::{Client, output};
use crate::place::Place;

/// How long it looks for a server that has restarted or been replaced.
const OUTAGE: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(250);

pub async fn watch(place: &Place, since: Option<Cursor>, json: bool) -> Result<()> {
    let (mut watcher, mut out) = (start(place, since).await?, output::stdout());
    remark!("Watching {place} from the cursor {}.", since.unwrap_or(watcher.cursor()));
    loop {
        let notice = match watcher.try_next() {
            Some(notice) => Ok(notice),
            None => out.flush().map(|()| watcher.next())?.await,
        };
        let (line, mut object) = match notice {
            Ok(Notice::Changed(change)) => (changes::line(&change), changes::json(&change)),
            Ok(_) => (
                "missed    some changes; read the tree again".into(),
                json!({"change": "missed", "path": null}),
            ),
            Err(Error::Unreachable(_)) => {
                watcher = restart(place, watcher.cursor()).await?;
                continue;
            }
            Err(error) => return Err(error).with_context(|| place.to_string()),
        };
        object["cursor"] = watcher.cursor().to_string().into();
        match json {
            true => writeln!(out, "{}", Sanitized(&object.to_string()).json()),
            false => writeln!(out, "{} {line}", watcher.cursor()),
        }?;
    }
}

async fn start(place: &Place, since: Option<Cursor>) -> Result<Watcher> {
    Client::of(place).await?.watch(&place.path, since).await.with_context(|| place.to_string())
}

async fn restart(place: &Place, since: Cursor) -> Result<Watcher> {
    let lost = Instant::now();
    loop {
        match start(place, Some(since)).await {
            Err(error)
                if lost.elapsed() < OUTAGE
                    && error.downcast_ref().is_none_or(|it| matches!(it, Error::Unreachable(_))) =>
            {
                tokio::time::sleep(PAUSE).await;
            }
            started => return started,
        }
    }
}
