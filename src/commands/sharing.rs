//! `share`, `grants` and `revoke`.

use std::io::{self, IsTerminal, Read, Write};

use anyhow::{Context, Result, anyhow, bail};
use helixfs_protocol::{Error, Escaped, GrantId, GrantInfo, Kind, Refusal, Terms, Timestamp, Token, op};
use serde_json::{Map, Value};

use super::Client;
use super::mount_lines::mount_lines;
use super::output::{self, JsonArray};
use crate::cli::ShareOptions;
use crate::keyring::{EntryName, Keyring};
use crate::place::Place;
use crate::serve::NATIVE_PORT;
use crate::typed;

const TOKEN_INPUT_BYTES: u64 = 4096;

pub async fn share(options: ShareOptions) -> Result<()> {
    let ShareOptions { places, rights, expires, from, user, label } = options;
    let terms = Terms { rights, expires, networks: from, user, label, export: None };
    // All places are found first, so that a typing error leaves no grant behind.
    let mut found = Vec::new();
    for place in &places {
        let client = Client::of(place).await?;
        found.push((place, client.get(place).await?.attributes.kind, client));
    }
    for (place, kind, client) in found {
        let request = op::Share { token: client.token, path: place.path.clone(), terms: terms.clone() };
        let token = client.ask(request).await.with_context(|| format!("cannot share {place}"))?;
        writeln!(io::stdout(), "{}", token.reveal())?;

        let mut advice =
            format!("Shared {place} with the rights `{rights}` as grant {}:{}.\n", place.entry, token.grant);
        let lines = mount_lines(&Keyring::open()?.get(&place.entry)?, &token);
        if kind != Kind::Directory {
            advice += "It is not a folder, so it cannot be mounted.\n";
        } else if !lines.is_empty() {
            advice += &format!("Mount it as root with one of:\n  {}\n", lines.join("\n  "));
        }
        io::stderr().write_all(advice.as_bytes())?;
    }
    Ok(())
}

pub async fn grants(place: &Place, json: bool) -> Result<()> {
    let client = Client::of(place).await?;
    client.get(place).await?;
    let (mut out, mut array) = (output::stdout(), JsonArray::default());
    if !json {
        writeln!(out, "{:<12} {:<6} {:<20} PATH, LIMITS AND LABEL", "GRANT", "RIGHTS", "EXPIRES")?;
    }
    let show = |grant: GrantInfo| match json {
        true => Ok(array.push(&mut out, grant_json(&place.entry, &grant))?),
        false => Ok(writeln!(out, "{}", grant_line(&place.entry, &grant, client.token.grant))?),
    };
    client.for_each_grant(&place.path, show).await?;
    if json {
        array.finish(&mut out)?;
    }
    Ok(out.flush()?)
}

fn has_expired(terms: &Terms) -> bool {
    terms.expires.is_some_and(|end| end <= Timestamp::now())
}

fn grant_line(entry: &EntryName, grant: &GrantInfo, own: GrantId) -> String {
    let terms = &grant.terms;
    let expires = match terms.expires {
        Some(_) if has_expired(terms) => "expired".into(),
        Some(end) => output::time(end, false),
        None => "never".into(),
    };
    let mut details = vec![grant.path.as_ref().map_or("(gone)".into(), |path| Escaped(path).to_string())];
    details.extend((grant.parent != own).then(|| format!("via {entry}:{}", grant.parent)));
    details.extend(terms.export.iter().map(|name| format!("export {}", Escaped(name.as_bytes()))));
    details.extend(terms.networks.iter().map(|network| format!("from {network}")));
    details.extend(terms.user.map(|user| format!("as {user}")));
    details.extend((!terms.label.is_empty()).then(|| format!("\"{}\"", Escaped(terms.label.as_bytes()))));
    format!(
        "{:<12} {:<6} {expires:<20} {}",
        format!("{entry}:{}", grant.id),
        terms.rights.to_string(),
        details.join("  ")
    )
}

fn grant_json(entry: &EntryName, grant: &GrantInfo) -> Map<String, Value> {
    let terms = &grant.terms;
    let values: [(&str, Value); _] = [
        ("id", format!("{entry}:{}", grant.id).into()),
        ("parent", format!("{entry}:{}", grant.parent).into()),
        ("path", Value::Null),
        ("rights", terms.rights.to_string().into()),
        ("created", output::time(grant.created, false).into()),
        ("expires", terms.expires.map(|end| output::time(end, false)).into()),
        ("expired", has_expired(terms).into()),
        ("from", terms.networks.iter().map(ToString::to_string).collect()),
        ("as", terms.user.map(|user| user.to_string()).into()),
        ("label", terms.label.as_str().into()),
        ("export", terms.export.as_deref().into()),
    ];
    let mut fields: Map<_, _> = values.into_iter().map(|(key, value)| (key.to_owned(), value)).collect();
    grant.path.iter().for_each(|path| output::insert_bytes(&mut fields, "path", path));
    fields
}

pub async fn revoke_by_name(grant: &str) -> Result<()> {
    let keyring = Keyring::open()?;
    let unclear = || anyhow!("name a grant as `helixfs grants` shows it, such as main:7");
    let (name, number) = match (grant.split_once(':'), &keyring.names()?[..]) {
        (Some((name, number)), _) => (name.parse()?, number),
        (None, [only]) => (only.clone(), grant),
        (None, _) => return Err(unclear()),
    };
    let (id, entry) = (GrantId(number.trim().parse().map_err(|_| unclear())?), keyring.get(&name)?);
    match revoke(&Client::connect(&entry.server, entry.token).await?, id).await {
        Err(Error::NotFound) => bail!("there is no grant {name}:{id}; `helixfs grants {name}:/` lists them"),
        revoked => Ok(revoked?),
    }
}

pub async fn revoke_token(server: Option<String>) -> Result<()> {
    let token = read_token()?;
    let keyring = Keyring::open()?;
    let mut entries = keyring.names()?.into_iter().filter_map(|name| keyring.find(&name).ok().flatten());
    let own = entries.find(|entry| entry.token.volume == token.volume);
    let server =
        server.or_else(|| Some(own.as_ref()?.server.clone())).unwrap_or(format!("127.0.0.1:{NATIVE_PORT}"));
    match (revoke(&Client::connect(&server, token).await?, token.grant).await, own) {
        // These are said only of a genuine token, so a forged one cannot borrow the keyring's authority.
        (Err(Error::Refused(Refusal::Expired | Refusal::Network)), Some(own)) => {
            Ok(revoke(&Client::connect(&server, own.token).await?, token.grant).await?)
        }
        (Err(Error::Refused(Refusal::Revoked)), _) => bail!("the token has already been revoked"),
        (revoked, _) => Ok(revoked?),
    }
}

async fn revoke(client: &Client, grant: GrantId) -> Result<(), Error> {
    let from_here =
        op::ListGrants { token: client.token, path: Vec::new(), after: GrantId(grant.0.saturating_sub(1)) };
    let (listed, _) = client.ask(from_here).await.unwrap_or_default();
    match client.ask(op::Revoke { token: client.token, grant }).await? {
        ..=1 => eprintln!("Revoked grant {grant}."),
        count => eprintln!("Revoked grant {grant}, and {} derived from it.", count - 1),
    }
    if listed.first().is_some_and(|listed| listed.id == grant && listed.terms.export.is_some()) {
        eprintln!(
            "It backed an export, which returns at the next start unless it is taken out of the configuration."
        );
    }
    Ok(())
}

fn read_token() -> Result<Token> {
    let mut input = io::stdin().lock().take(TOKEN_INPUT_BYTES);
    let mut bytes = Vec::new();
    if io::stdin().is_terminal() {
        eprint!("Token: ");
        io::BufRead::read_until(&mut input, b'\n', &mut bytes)?;
    } else {
        input.read_to_end(&mut bytes)?;
    }
    Ok(typed::text(&bytes).context("cannot read a token from standard input")?.parse()?)
}
