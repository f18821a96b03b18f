//! `fork`.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use futures_util::{StreamExt, stream};
use helixfs_protocol::client::FileSet;
use helixfs_protocol::client::Orphans;
use helixfs_server::amounts;
use helixfs_server::home::{Keyring, KeyringEntry};
use helixfs_wire::{Error, Escaped, PlainName, Quota, Timestamp};
use serde_json::json;

use crate::cli::ForkCommand;
use crate::commands::Client;
use crate::commands::files::changes::Listing;
use crate::commands::output::{self, Row};
use crate::commands::sharing::grants;
use crate::commands::sharing::members;
use crate::place::Place;
use crate::progress;

const ENTRIES_AT_ONCE: usize = 32;

pub async fn run(command: ForkCommand) -> Result<()> {
    let keyring = Keyring::open()?;
    match command {
        ForkCommand::Create { name, place, expires } => create(&keyring, name, &place, expires).await,
        ForkCommand::List { json } => list(&keyring, json).await,
        ForkCommand::Diff { name, json } => diff(&name, json).await,
        ForkCommand::Commit { names } => commit(&keyring, &names).await,
        ForkCommand::Drop { names } => {
            let forks = names.iter().map(|name| Ok((name, fork_entry(&keyring, name)?)));
            for (name, entry) in forks.collect::<Result<BTreeMap<_, _>>>()? {
                let client = Client::held(name, &entry).await?;
                let orphans = Orphans::below(&client, entry.token.grant).await;
                client.revoke_own().await.with_context(|| format!("cannot drop the fork `{name}`"))?;
                keyring.remove(name)?;
                members::end_orphans(&client, orphans).await?;
            }
            Ok(())
        }
    }
}

fn fork_entry(keyring: &Keyring, name: &PlainName) -> Result<KeyringEntry> {
    let entry = keyring.get(name)?;
    ensure!(
        entry.fork_of.is_some(),
        "`{name}` is not a fork that was made here; `helixfs fork list` lists them"
    );
    Ok(entry)
}

async fn create(keyring: &Keyring, name: PlainName, place: &Place, expires: Option<Timestamp>) -> Result<()> {
    ensure!(keyring.find(&name)?.is_none(), "the keyring already has an entry `{name}`; choose another name");
    let (client, original) = (Client::of(place).await?, keyring.get(&place.entry)?);
    client.get(place).await?;
    let forked = client.fork(&place.path, name.clone(), expires).await;
    let token = forked.with_context(|| format!("cannot fork {place}"))?;
    let entry = KeyringEntry { token, login: None, fork_of: Some(place.to_string()), ..original };
    if let Err(error) = keyring.put(&name, &entry) {
        // Without the entry nobody has the fork's token, so the fork is dropped.
        let _ = client.revoke(token.grant).await;
        return Err(error);
    }
    remark!("Forked {place} as {name}:/. To get a mount line, run:\n  helixfs share {name}:/ --rights rwlu");
    Ok(())
}

async fn list(keyring: &Keyring, json: bool) -> Result<()> {
    let forks = keyring.entries()?.into_iter().filter(|(_, entry)| entry.fork_of.is_some());
    let rows = forks.map(|(name, entry)| async move {
        let fork_of = &entry.fork_of;
        let standing = async { anyhow::Ok(Client::held(&name, &entry).await?.standing().await?) }.await;
        let error = standing.as_ref().err().map(|error| format!("{error:#}"));
        let (used, expires) = standing.map_or((None, None), |standing| (standing.fork, standing.expires));
        let [bytes, objects] = amounts::gauges_or("-", used.map(|used| (used, Quota::NONE)));
        let original = Escaped(fork_of.as_deref().unwrap_or_default().as_bytes()).to_string();
        let end = expires.map(|end| output::time(end, false));
        let json = json!({"name": name, "of": fork_of, "used": used, "expires": end, "error": error});
        let (expires, state) = (output::time_or_never(expires), output::state(error));
        Row { json, cells: vec![name.to_string(), original, bytes, objects, expires, state] }
    });
    let rows: Vec<_> = stream::iter(rows).buffered(ENTRIES_AT_ONCE).collect().await;
    output::table(&["FORK", "OF", "BYTES", "OBJECTS", "EXPIRES", "STATE"], rows, json)
}

async fn diff(name: &PlainName, json: bool) -> Result<()> {
    let differences = Client::named(name).await?.differences().await.with_context(|| name.to_string())?;
    let mut listing = Listing::new(output::stdout(), json);
    differences.iter().try_for_each(|change| listing.push(change))?;
    Ok(listing.finish()?)
}

async fn commit(keyring: &Keyring, names: &[PlainName]) -> Result<()> {
    let (mut set, mut names, mut ending) = (FileSet::new(), names.to_vec(), Vec::new());
    names.sort();
    names.dedup();
    for name in &names {
        let fork = keyring.get(name)?;
        let client = Client::held(name, &fork).await?;
        let standing = client.standing().await.with_context(|| name.to_string())?;
        ensure!(standing.fork.is_some(), "`{name}` is not a fork; only a fork's maker can commit it");
        set.merge(&*maker_of(keyring, name, &client).await?, fork.token.grant)?;
        ending.push((Orphans::below(&client, fork.token.grant).await, client));
    }
    match progress::during("committing", set.commit()).await {
        Err(undecided @ Error::Undecided(_)) => {
            bail!("{undecided}; `helixfs fork list` will show whether the forks are left")
        }
        committed => committed.context("nothing was committed")?,
    }
    names.iter().try_for_each(|name| keyring.remove(name))?;
    for (orphans, client) in ending {
        // This is only a warning, since a failed command would suggest that nothing was committed.
        if let Err(error) = members::end_orphans(&client, orphans).await {
            remark!("helixfs: {error:#}");
        }
    }
    Ok(())
}

/// An entry from which the fork descends.
async fn maker_of(keyring: &Keyring, name: &PlainName, fork: &Client) -> Result<Client> {
    for (_, entry) in keyring.usable_entries()? {
        if entry.token.volume == fork.token().volume && entry.fork_of.is_none() {
            let client = fork.as_holder_of(entry.token);
            if matches!(grants::find(&client, fork.token().grant).await, Ok(Some(_))) {
                return Ok(client);
            }
        }
    }
    bail!("a token for the fork `{name}` is not enough; the keyring must hold the one that it was made with")
}
