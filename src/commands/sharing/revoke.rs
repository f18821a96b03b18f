//! `revoke`.

use anyhow::{Result, anyhow, bail, ensure};
use helixfs_protocol::client::Orphans;
use helixfs_server::home::Keyring;
use helixfs_wire::{Error, GrantId, Refusal, Revokers, op};

use super::{caps, grants, members};
use crate::commands::{Client, secrets};
use crate::place::Numbered;

pub async fn by_name(grant: &str, force: bool) -> Result<()> {
    let grant = match &Keyring::open()?.names()?[..] {
        [only] if !grant.contains(':') => format!("{only}:{grant}"),
        _ => grant.to_owned(),
    };
    let Numbered { entry, number } =
        grant.parse().map_err(|_| anyhow!("name a grant as `helixfs grants` shows it, such as main:7"))?;
    let (client, number) = (Client::named(&entry).await?, GrantId(number));
    match client.ask(op::GetRevokers { token: client.token(), grant: number }).await {
        Err(Error::NotFound) => bail!("there is no grant {grant}; `helixfs grants {entry}:/` lists them"),
        Ok(Some(revokers)) => end_bundle(&client, revokers, force).await,
        // With --force, a bundle is revoked even if its list of members is damaged.
        Err(error) if !force => Err(error.into()),
        _ => revoke(&client, number).await?,
    }
}

pub async fn by_token(server: Option<String>, force: bool) -> Result<()> {
    let token = secrets::token()?;
    let mut held = Keyring::open()?.usable_entries()?;
    held.retain(|(_, entry)| entry.token.volume == token.volume);
    let client = match (server, held.first()) {
        (Some(server), _) => Client::connect(&server, token).await?,
        (None, Some((name, entry))) => Client::held(name, entry).await?.as_holder_of(token),
        (None, None) => caps::find_server(&Keyring::open()?, token, Vec::new()).await?,
    };
    let outcome = match client.ask(op::GetRevokers { token, grant: token.grant }).await {
        Ok(Some(revokers)) => return end_bundle(&client, revokers, force).await,
        Ok(None) => revoke(&client, token.grant).await,
        Err(error) => Err(error),
    };
    match outcome {
        // A volume gives these refusals only for a genuine token, so a forged one cannot borrow the keyring's authority.
        Err(refusal @ Error::Refused(Refusal::Expired | Refusal::Network)) => {
            for (_, giver) in held {
                match revoke(&client.as_holder_of(giver.token), token.grant).await {
                    Err(Error::NotFound | Error::Refused(_)) => {}
                    revoked => return revoked?,
                }
            }
            Err(refusal.into())
        }
        Err(Error::Refused(Refusal::Revoked)) => bail!("the token has already been revoked"),
        revoked => revoked?,
    }
}

/// The inner result is that of ending the members of the bundles below the grant.
async fn revoke(client: &Client, grant: GrantId) -> Result<Result<()>, Error> {
    let (listed, orphans) = tokio::join!(grants::find(client, grant), Orphans::below(client, grant));
    match client.ask(op::Revoke { token: client.token(), grant }).await? {
        ..=1 => remark!("Revoked grant {grant}."),
        count => remark!("Revoked grant {grant}, and {} derived from it.", count - 1),
    }
    if listed.ok().flatten().is_some_and(|listed| listed.terms.export.is_some()) {
        remark!(
            "It backed an export, which returns at the next start unless it is taken out of the configuration."
        );
    }
    Ok(members::end_orphans(client, orphans).await)
}

/// The bundle is closed first. Its list stays until every member has ended, so that this can be run again.
async fn end_bundle(client: &Client, Revokers { bundle, members }: Revokers, force: bool) -> Result<()> {
    client.ask(op::RevokeWith { revoker: bundle }).await?;
    let left = members::end(client, &members).await?;
    let listing = left.concat();
    ensure!(
        left.is_empty() || force,
        "the bundle takes no new mounts, but these members may still be valid; run this again when they can be reached, \
             or with --force if they are gone for good:{listing}"
    );
    let entries = Keyring::open()?.usable_entries()?;
    for (_, giver) in entries.iter().filter(|(_, entry)| entry.token.volume == bundle.volume) {
        if client.ask(op::Revoke { token: giver.token, grant: bundle.grant }).await.is_ok() {
            break;
        }
    }
    let (grant, all) = (bundle.grant, members.len());
    remark!("Revoked the bundle {grant}, and {} of its {all} members.{listing}", all - left.len());
    Ok(())
}
