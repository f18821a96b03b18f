//! `share`, `link` and `revoke`.

use std::io::{self, Write};

use anyhow::{Context, Result, anyhow, bail};
use helixfs_protocol::{Error, GrantId, Kind, Refusal, Terms, op};

use super::mount_lines::{gateway_lines, mount_lines};
use super::{Client, grants, secrets};
use crate::home::Keyring;
use crate::place::{Numbered, Place};
use crate::typed::DEFAULT_SERVER;

pub async fn share(places: &[Place], terms: Terms) -> Result<()> {
    // All places are found first, so that a typing error leaves no grant behind.
    let mut found = Vec::new();
    for place in places {
        let client = Client::of(place).await?;
        found.push((place, client.get(place).await?.attributes.kind, client));
    }
    for (place, kind, client) in found {
        let token = client
            .share(&place.path, terms.clone())
            .await
            .with_context(|| format!("cannot share {place}"))?;
        writeln!(io::stdout(), "{}", token.reveal())?;

        let (rights, entry) = (terms.rights, &place.entry);
        let mut advice =
            format!("Shared {place} with the rights `{rights}` as grant {entry}:{}.\n", token.grant);
        let lines = mount_lines(&Keyring::open()?.get(entry)?, &token);
        advice += &if kind != Kind::Directory {
            "It is not a folder, so it cannot be mounted. Its holder can use `helixfs cap add`.\n".to_owned()
        } else if lines.is_empty() {
            let lines = gateway_lines(&token).join("\n  ");
            format!(
                "Its server has no gateway of its own. Mount it as root through a `helixfs gateway`:\n  {lines}\n"
            )
        } else {
            format!("Mount it as root with one of:\n  {}\n", lines.join("\n  "))
        };
        io::stderr().write_all(advice.as_bytes())?;
    }
    Ok(())
}

pub async fn link(target: &Place, at: &Place, terms: Terms) -> Result<()> {
    let (giver, recipient, rights) = (Client::of(target).await?, Client::of(at).await?, terms.rights);
    let (directory, name) =
        recipient.destination(target, giver.get(target).await?.attributes.kind, at).await?;
    let request = op::Deposit { token: giver.token(), path: target.path.clone(), terms, directory, name };
    let grant = giver.ask(request).await.with_context(|| format!("cannot link {target} at {at}"))?;
    remark!("Linked {target} with the rights `{rights}` as grant {}:{grant}.", target.entry);
    Ok(())
}

pub async fn revoke_by_name(grant: &str) -> Result<()> {
    let grant = match &Keyring::open()?.names()?[..] {
        [only] if !grant.contains(':') => format!("{only}:{grant}"),
        _ => grant.to_owned(),
    };
    let Numbered { entry, number } =
        grant.parse().map_err(|_| anyhow!("name a grant as `helixfs grants` shows it, such as main:7"))?;
    match revoke(&Client::named(&entry).await?, GrantId(number)).await {
        Err(Error::NotFound) => bail!("there is no grant {grant}; `helixfs grants {entry}:/` lists them"),
        revoked => Ok(revoked?),
    }
}

pub async fn revoke_token(server: Option<String>) -> Result<()> {
    let token = secrets::token()?;
    let mut held = Keyring::open()?.entries()?;
    held.retain(|(_, entry)| entry.token.volume == token.volume);
    let server = server.or_else(|| Some(held.first()?.1.server.clone())).unwrap_or(DEFAULT_SERVER.to_owned());
    match revoke(&Client::connect(&server, token).await?, token.grant).await {
        // These are said only of a genuine token, so a forged one cannot borrow the keyring's authority.
        Err(refusal @ Error::Refused(Refusal::Expired | Refusal::Network)) => {
            for (_, giver) in held {
                match revoke(&Client::connect(&server, giver.token).await?, token.grant).await {
                    Err(Error::NotFound | Error::Refused(_)) => {}
                    revoked => return Ok(revoked?),
                }
            }
            Err(refusal.into())
        }
        Err(Error::Refused(Refusal::Revoked)) => bail!("the token has already been revoked"),
        revoked => Ok(revoked?),
    }
}

async fn revoke(client: &Client, grant: GrantId) -> Result<(), Error> {
    let listed = grants::find(client, grant).await.ok().flatten();
    match client.revoke(grant).await? {
        ..=1 => remark!("Revoked grant {grant}."),
        count => remark!("Revoked grant {grant}, and {} derived from it.", count - 1),
    }
    if listed.is_some_and(|listed| listed.terms.export.is_some()) {
        remark!(
            "It backed an export, which returns at the next start unless it is taken out of the configuration."
        );
    }
    Ok(())
}
