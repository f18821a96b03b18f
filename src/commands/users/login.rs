//! `login`, `logout`, and the servers that a password may go to.

use std::collections::BTreeSet;
use std::io::{self, IsTerminal, Write};

use anyhow::{Result, bail, ensure};
use futures_util::future::join_all;
use helixfs_protocol::client::{self, Login, identify};
use helixfs_server::address;
use helixfs_server::address::DEFAULT_SERVER;
use helixfs_server::catalog::Catalog;
use helixfs_server::home::{Keyring, KeyringEntry, Servers};
use helixfs_wire::{Error, Escaped, Fingerprint, PlainName};
use serde_json::json;

use crate::cli::LoginOptions;
use crate::commands::Client;
use crate::commands::output::{self, Row};
use crate::commands::secrets::Passwords;

/// It succeeds if any volume knew the user, and says what kept others from answering.
pub async fn login(LoginOptions { user, server: mut addresses, identity }: LoginOptions) -> Result<()> {
    let (servers, keyring) = (Servers::open()?, Keyring::open()?);
    let (mut failures, mut is_only_listed) = (Vec::new(), false);
    if addresses.is_empty() {
        let address;
        (address, is_only_listed) = only_server(&servers).await?;
        addresses.push(address);
    }
    let shown = join_all(addresses.iter().map(|address| identify(address)));
    let mut accepted = Vec::new();
    for (address, shown) in addresses.iter().zip(shown.await) {
        match shown
            .map_err(Into::into)
            .and_then(|shown| accept(&servers, address, shown, &identity, is_only_listed).map(|()| shown))
        {
            Ok(shown) if accepted.iter().any(|(_, earlier)| *earlier == shown) => {}
            Ok(shown) => accepted.push((address, shown)),
            Err(error) => failures.push(format!("{error:#}")),
        }
    }
    ensure!(!accepted.is_empty(), "{}", failures.join("; "));

    let password = Passwords::open()?.existing("password")?;
    let answers =
        accepted.iter().map(|(address, identity)| client::login(address, *identity, &user, &password));
    let mut has_any = false;
    for ((address, _), answer) in accepted.iter().zip(join_all(answers).await) {
        let answer = answer.inspect_err(|error| failures.push(format!("{address}: {error}")));
        let Login { tokens, failures: unanswered, mounts, .. } = answer.unwrap_or_default();
        failures.extend(unanswered.iter().map(|error| format!("{address}: {error}")));
        for (volume, token) in tokens {
            let entry =
                KeyringEntry { login: Some(user.clone()), ..KeyringEntry::new(token, address, &mounts) };
            let (name, earlier) = keyring.enter(&volume, &address::machine_of(address), &entry)?;
            if let Some(earlier) = earlier {
                // If the old login cannot be ended, the new one still works, and `grants` shows the old one.
                let _ = end(&KeyringEntry { server: entry.server, ..earlier }).await;
            }
            remark!("Logged in to {name}:/ at {address}.");
            has_any = true;
        }
    }
    ensure!(has_any || !failures.is_empty(), Error::LoginFailed);
    ensure!(has_any, "no volume that answered knows this name and password; {}", failures.join("; "));
    failures.iter().for_each(|failure| remark!("helixfs: {failure}"));
    Ok(())
}

/// A server learns the password, which may be good at others. So one that has not been named is asked only if there is
/// no other. Also says whether only etcd knows of it.
async fn only_server(servers: &Servers) -> Result<(String, bool)> {
    let catalog = Catalog::of_user()?;
    let known = BTreeSet::from_iter(servers.addresses()?.into_iter().chain(catalog.joined.iter().cloned()));
    let listed = match catalog.registry.as_ref().filter(|_| known.is_empty()) {
        Some(registry) => Vec::from_iter(registry.servers().await?.into_iter().map(|record| record.address)),
        None => Vec::new(),
    };
    match &Vec::from_iter(known.iter().chain(&listed).map(String::as_str))[..] {
        [] => Ok((DEFAULT_SERVER.into(), false)),
        [only] => Ok((only.to_string(), known.is_empty())),
        several => bail!(
            "each server that is asked learns the password, so name those that may with --server; there are {}",
            Escaped(several.join(", ").as_bytes())
        ),
    }
}

/// Remembers a server on first use, and from then on accepts no other at its address. Only one on this machine is
/// accepted unasked, and not even that if it `is_only_listed`, as whoever can write to etcd can list a server.
fn accept(
    servers: &Servers,
    address: &str,
    shown: Fingerprint,
    expected: &[Fingerprint],
    is_only_listed: bool,
) -> Result<()> {
    match servers.at(address)?.map(|(identity, _)| identity) {
        Some(known) if known == shown => return Ok(()),
        _ if expected.contains(&shown) => {}
        Some(known) => bail!(
            "the server at {address} has the identity {shown}, not {known} as before, and was not told the password; \
             if it has been replaced, run `helixfs server forget {address}`"
        ),
        None if (is_only_listed || expected.is_empty()) && servers.find(&shown)?.is_some() => {}
        None if !expected.is_empty() => {
            bail!("the server at {address} has the identity {shown}, and was not told the password")
        }
        None if io::stdin().is_terminal() => {
            remark!("The server at {address} is new, and has the identity {shown}.");
            write!(io::stderr(), "Trust it with your password? [y/N] ")?;
            let answer = io::stdin().lines().next().transpose()?.unwrap_or_default();
            let is_yes = ["y", "yes"].contains(&&*answer.trim().to_lowercase());
            ensure!(is_yes, "the server at {address} was not accepted");
        }
        None if is_only_listed || !address::is_loopback(address) => bail!(
            "the server at {address} is new, and was not told the password; to trust it, add --identity {shown}"
        ),
        None => remark!("The server at {address} is new. Remembering its identity, {shown}."),
    }
    servers.accept(shown, address, None)
}

async fn end(login: &KeyringEntry) -> Result<()> {
    Ok(Client::search(vec![login.server.clone()], login.token).await?.revoke_own().await?)
}

/// A login that could not be ended stays in the keyring, so that this can be run again.
pub async fn logout(user: Option<&PlainName>) -> Result<()> {
    let keyring = Keyring::open()?;
    let mut logins = keyring.entries()?;
    logins
        .retain(|(_, entry)| entry.login.as_ref().is_some_and(|login| user.is_none_or(|user| user == login)));
    if logins.is_empty() {
        remark!("There is no login to end.");
    }
    let mut failures = Vec::new();
    for ((name, _), ended) in logins.iter().zip(join_all(logins.iter().map(|(_, entry)| end(entry))).await) {
        match ended {
            Ok(()) => keyring.remove(name).inspect(|()| remark!("Logged out of {name}:/."))?,
            Err(error) => failures.push(format!("{name}: {error:#}")),
        }
    }
    let advice = "some logins are still valid; try again, or drop them with `helixfs cap remove`";
    ensure!(failures.is_empty(), "{advice}: {}", failures.join("; "));
    Ok(())
}

pub fn list_servers(json: bool) -> Result<()> {
    let rows = Servers::open()?.all()?.into_iter().map(|(identity, known)| {
        let administers = known.administrator.is_some();
        let addresses = Escaped(known.addresses.join(", ").as_bytes()).to_string();
        Row {
            cells: vec![identity.to_string(), if administers { "yes" } else { "no" }.into(), addresses],
            json: json!({"identity": identity.to_string(), "administrator": administers, "addresses": known.addresses}),
        }
    });
    output::table(&["IDENTITY", "ADMINISTRATOR", "ADDRESSES"], rows, json)
}
