//! `lock`, for a volume's administrator.

use anyhow::{Context, Result, bail};
use helixfs_protocol::client::all_pages;
use helixfs_wire::{Error, Escaped, Holder, LockId, LockInfo, PlainName, op};
use serde_json::json;

use crate::commands::Client;
use crate::commands::output::{self, Row, cell};
use crate::place::Numbered;

pub async fn list(entry: &PlainName, json: bool) -> Result<()> {
    let client = Client::named(entry).await?;
    let locks =
        all_pages(LockId(0), |after| client.ask(op::ListLocks { token: client.token(), after })).await;
    let rows = locks.with_context(|| entry.to_string())?.into_iter().map(|lock| row(entry, lock));
    output::table(&["LOCK", "MODE", "SINCE", "WAITING", "PATH", "HOLDER"], rows, json)
}

fn row(entry: &PlainName, LockInfo { id, path, claim, since, waiters, .. }: LockInfo) -> Row {
    let (id, mode, since) =
        (format!("{entry}:{id}"), claim.mode.to_string(), since.map(|time| output::time(time, false)));
    #[warn(clippy::wildcard_enum_match_arm)]
    let holder = match &claim.holder {
        Holder::Mounts => json!({"kind": "mounts"}),
        Holder::Client { grant, user, address, note } => {
            json!({"kind": "client", "grant": format!("{entry}:{grant}"), "user": user, "address": address, "note": note})
        }
        _ => json!({"kind": "other"}),
    };
    let fields = json!({"id": id, "mode": mode, "since": since, "waiting": waiters, "holder": holder});
    let shown = path.as_ref().map_or("(removed)".into(), |path| Escaped(path).to_string());
    let cells = vec![id, mode, cell(since), waiters.to_string(), shown, claim.holder.to_string()];
    Row { cells, json: output::with_path(fields, "path", &path) }
}

pub async fn break_lock(Numbered { entry, number }: &Numbered) -> Result<()> {
    let client = Client::named(entry).await?;
    match client.ask(op::BreakLock { token: client.token(), lock: LockId(*number) }).await {
        Err(Error::NotFound) => {
            bail!("there is no lock {entry}:{number}; `helixfs lock list {entry}` lists them")
        }
        broken => broken.with_context(|| entry.to_string()),
    }
}
