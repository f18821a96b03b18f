//! `cap`: the keyring's entries.

use std::io::Write;

use anyhow::{Context, Result, ensure};
use helixfs_server::address::DEFAULT_SERVER;
use helixfs_server::catalog::Catalog;
use helixfs_server::home::{Keyring, KeyringEntry, Servers};
use helixfs_wire::{Error, Escaped, Member, PlainName, Standing, Token, op};
use serde_json::json;

use crate::cli::CapCommand;
use crate::commands::output::{self, Row, cell};
use crate::commands::{Client, secrets};

pub async fn run(command: CapCommand) -> Result<()> {
    let keyring = Keyring::open()?;
    match command {
        CapCommand::Add { name, server, force } => add(&keyring, &name, server, force).await,
        CapCommand::List { json } => list(&keyring, json),
        CapCommand::Show { name, token: true, .. } => {
            Ok(writeln!(std::io::stdout(), "{}", keyring.get(&name)?.token.reveal())?)
        }
        CapCommand::Show { name, json, .. } => show(&name, &keyring.get(&name)?, json).await,
        // An entry that cannot be read can still be removed. For a missing one, `get` gives the error.
        CapCommand::Remove { name } if matches!(keyring.find(&name), Ok(None)) => {
            keyring.get(&name).map(drop)
        }
        CapCommand::Remove { name } => keyring.remove(&name),
    }
}

async fn add(keyring: &Keyring, name: &PlainName, server: Option<String>, force: bool) -> Result<()> {
    let token = secrets::token()?;
    let client = match &server {
        Some(server) => Client::connect(server, token).await?,
        None => find_server(keyring, token, Vec::new()).await?,
    };
    let members = match client.standing().await {
        Err(Error::Bundle) => client.ask(op::OpenBundle { token }).await?,
        standing => return enter(keyring, name, &client, standing, force).await,
    };
    let mut has_failed = false;
    for (number, Member { name: folder, token, address, .. }) in (1..).zip(members) {
        let added = async {
            let name = format!("{name}.{folder}").parse().or_else(|_| format!("{name}.{number}").parse())?;
            let member =
                find_server(keyring, token, address.into_iter().chain(server.clone()).collect()).await?;
            enter(keyring, &name, &member, member.standing().await, force).await
        };
        if let Err(error) = added.await {
            remark!("helixfs: {folder}: {}", Escaped(format!("{error:#}").as_bytes()));
            has_failed = true;
        }
    }
    ensure!(!has_failed, "not every member of the bundle was added");
    Ok(())
}

async fn enter(
    keyring: &Keyring,
    name: &PlainName,
    client: &Client,
    standing: Result<Standing, Error>,
    force: bool,
) -> Result<()> {
    let token = client.token();
    ensure!(
        force || keyring.find(name)?.is_none_or(|held| held.token == token),
        "the keyring already has another token named `{name}`; choose another name, or use --force"
    );
    let standing = standing?;
    let entry = KeyringEntry { login: standing.login, ..client.to_entry().await? };
    keyring.put(name, &entry)?;
    remark!("Added {name}:/ with the rights `{}`.", standing.rights);
    Ok(())
}

/// Asking every known server is safe, as a server is shown the token only once it has proved to hold its volume.
pub async fn find_server(keyring: &Keyring, token: Token, mut servers: Vec<String>) -> Result<Client> {
    servers.extend(keyring.entries()?.into_iter().map(|(_, entry)| entry.server));
    servers.extend(Servers::open()?.addresses()?);
    let catalog = Catalog::of_user()?;
    if servers.is_empty() && catalog.joined.is_empty() && catalog.registry.is_none() {
        servers.push(DEFAULT_SERVER.to_owned());
    }
    Client::search(servers, token)
        .await
        .context("cannot find the token's volume; name its server with --server")
}

fn list(keyring: &Keyring, json: bool) -> Result<()> {
    let rows =
        keyring.usable_entries()?.into_iter().map(|(name, KeyringEntry { token, server, login, .. })| {
            let (volume, grant, shown) = (token.volume.to_string(), token.grant, Escaped(server.as_bytes()));
            let json =
                json!({"name": name, "volume": volume, "grant": grant, "server": server, "login": login});
            Row {
                json,
                cells: vec![name.to_string(), volume, grant.to_string(), shown.to_string(), cell(login)],
            }
        });
    output::table(&["NAME", "VOLUME", "GRANT", "SERVER", "LOGIN"], rows, json)
}

async fn show(name: &PlainName, entry @ KeyringEntry { token, .. }: &KeyringEntry, json: bool) -> Result<()> {
    let client = Client::held(name, entry).await?;
    let standing = client.standing().await.with_context(|| name.to_string())?;
    let fields = json!({
        "name": name,
        "volume": token.volume.to_string(),
        "grant": token.grant,
        "server": client.address(),
        "login": standing.login,
        "rights": standing.rights.to_string(),
        "expires": standing.expires.map(|end| output::time(end, false)),
        "as": standing.user.map(|user| user.to_string()),
        "used": standing.usage,
        "quota": standing.quota,
    });
    output::record(&fields, json)
}
