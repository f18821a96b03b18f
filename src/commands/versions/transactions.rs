//! `txn`: commits across volumes that have been cut short.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::join_all;
use helixfs_protocol::client;
use helixfs_protocol::client::Relayed;
use helixfs_server::catalog::Catalog;
use helixfs_server::home::{Keyring, KeyringEntry};
use helixfs_wire::{Error, Outcome, Participant, PlainName, Server, Stage, Unfinished, op};
use serde_json::json;

use crate::cli::TransactionCommand;
use crate::commands::Client;
use crate::commands::output::{self, Row};

pub async fn run(command: TransactionCommand) -> Result<()> {
    match command {
        TransactionCommand::List { names, json } => list(&names, json).await,
        TransactionCommand::Recover { names } => recover(&names).await,
        TransactionCommand::Force { volume, transaction, outcome } => {
            let client = Client::named(&volume).await?;
            match client.ask(op::ForceOutcome { token: client.token(), transaction, outcome }).await {
                Err(Error::NotFound) => {
                    bail!("{volume} is not in doubt about that transaction; `helixfs txn list` lists them")
                }
                forced => forced.with_context(|| volume.to_string()),
            }
        }
        TransactionCommand::WriteOff { volume, transaction, gone } => {
            let of_entry = |_| Keyring::open()?.get(&gone).map(|entry| entry.token.volume);
            let id = gone.as_str().parse().or_else(of_entry)?;
            let client = Client::named(&volume).await?;
            match client.ask(op::WriteOff { token: client.token(), transaction, gone: id }).await {
                Err(Error::NotFound) => {
                    bail!("{volume} has no such commit that waits for {gone}; see `helixfs txn list`")
                }
                done => done.with_context(|| volume.to_string()),
            }
        }
    }
}

struct Listing {
    entries: Vec<(PlainName, KeyringEntry)>,
    found: Vec<(PlainName, Arc<Client>, Unfinished)>,
    /// Entries whose volume did not answer.
    silent: usize,
}

/// Asks through these keyring entries, or through all. A transaction counts once for each volume.
async fn list_unfinished(names: &[PlainName]) -> Result<Listing> {
    let keyring = Keyring::open()?;
    names.iter().try_for_each(|name| keyring.get(name).map(drop))?;
    let entries = keyring.usable_entries()?;
    let is_asked = |(name, entry): &&(PlainName, KeyringEntry)| {
        if names.is_empty() { entry.fork_of.is_none() } else { names.contains(name) }
    };
    let answers = join_all(entries.iter().filter(is_asked).map(|(name, entry)| async move {
        let ask = async {
            let client = Client::held(name, entry).await?;
            anyhow::Ok((client.transactions().await?, Arc::new(client)))
        };
        (name, ask.await)
    }));
    let (mut found, mut silent) = (BTreeMap::new(), 0);
    for (name, answer) in answers.await {
        match answer {
            Ok((all, client)) => all.into_iter().for_each(|unfinished| {
                let key = (unfinished.id, client.token().volume);
                found.entry(key).or_insert((name.clone(), Arc::clone(&client), unfinished));
            }),
            Err(error) => {
                remark!("helixfs: {name}: {error:#}");
                silent += usize::from(!matches!(error.downcast_ref(), Some(Error::Refused(_))));
            }
        }
    }
    Ok(Listing { found: found.into_values().collect(), entries, silent })
}

async fn list(names: &[PlainName], json: bool) -> Result<()> {
    let Listing { entries, found, .. } = list_unfinished(names).await?;
    let known_as = |Participant { volume, .. }: &Participant| {
        let own = entries.iter().find(|(_, it)| it.token.volume == *volume && it.fork_of.is_none());
        own.map_or(volume.to_string(), |(name, _)| name.to_string())
    };
    let rows = found.into_iter().map(|(name, _, Unfinished { id, since, by, stage })| {
        let (state, awaited) = match stage {
            Stage::InDoubt(first) => ("in-doubt", vec![first]),
            Stage::Committed(others) => ("committed", others),
        };
        let (since, awaited) = (output::time(since, false), Vec::from_iter(awaited.iter().map(known_as)));
        Row {
            json: json!({"id": id.to_string(), "volume": name, "state": state, "since": since, "by": format!("{name}:{by}"), "waits_for": awaited}),
            cells: vec![name.to_string(), state.into(), since, awaited.join(","), id.to_string()],
        }
    });
    output::table(&["VOLUME", "STATE", "SINCE", "WAITS FOR", "TRANSACTION"], rows, json)
}

async fn recover(names: &[PlainName]) -> Result<()> {
    let Listing { entries, found, silent } = list_unfinished(names).await?;
    let catalog = Catalog::of_user()?;
    let reach = |Participant { volume, address }| {
        let own = entries.iter().filter(|(_, entry)| entry.token.volume == volume);
        let servers = catalog.servers(own.map(|(_, entry)| entry.server.clone()).chain(address));
        async move { servers.agent(volume).await }
    };
    let mut left = 0;
    for (name, client, unfinished) in found {
        let id = unfinished.id;
        let state = match client::recover(&*client.binding().agent, unfinished, reach).await {
            Ok(Relayed::Settled(Outcome::Commit)) => Ok("committed"),
            Ok(Relayed::Settled(Outcome::Abort)) => Ok("aborted"),
            Ok(Relayed::TooLate) => Ok("already settled"),
            Ok(Relayed::Undecided) => Err("its client may still commit it".to_owned()),
            Err(error) => Err(error.to_string()),
        };
        left += usize::from(state.is_err());
        match state {
            Ok(state) => remark!("{name}: {id} is {state}."),
            Err(cause) => remark!("helixfs: {name}: {id}: {cause}"),
        }
    }
    ensure!(
        left + silent == 0,
        "some transactions may be unfinished; try again, or see `helixfs txn --help` if a volume is gone for good"
    );
    Ok(())
}
