//! `share` and `link`.

use std::io::{self, Write};

use anyhow::{Context, Result};
use helixfs_server::home::KeyringEntry;
use helixfs_wire::{Kind, Rights, Terms, Token, op};

use super::mount_lines::{gateway_lines, mount_lines};
use crate::commands::Client;
use crate::place::Place;

pub async fn share(place: &Place, terms: Terms, wants_nfs3: bool) -> Result<()> {
    let (client, rights, entry) = (Client::of(place).await?, terms.rights, &place.entry);
    let kind = client.get(place).await?.attributes.kind;
    let token = client.share(&place.path, terms).await.with_context(|| format!("cannot share {place}"))?;
    writeln!(io::stdout(), "{}", token.reveal())?;
    remark!("Shared {place} with the rights `{rights}` as grant {entry}:{}.", token.grant);
    match kind {
        Kind::Directory => advise_mounting(&client.entry_named(entry).await?, &token, rights, wants_nfs3),
        _ => remark!("It is not a folder, so it cannot be mounted. Its holder can use `helixfs cap add`."),
    }
    Ok(())
}

/// Two writers over NFSv3 could both hold an exclusive lock, so its line is shown to them only on request.
pub fn advise_mounting(entry: &KeyringEntry, token: &Token, rights: Rights, wants_nfs3: bool) {
    let with_nfs3 = wants_nfs3 || rights.is_read_only();
    match &mount_lines(entry, token, with_nfs3)[..] {
        [] => remark!(
            "Its server has no gateway of its own. Mount it as root through a `helixfs gateway`:\n  {}",
            gateway_lines(token, with_nfs3).join("\n  ")
        ),
        lines => remark!("Mount it as root with one of:\n  {}", lines.join("\n  ")),
    }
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
