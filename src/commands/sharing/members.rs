//! Ends the members of bundles. They are on other volumes, so they do not end with the bundle's own grant.

use anyhow::{Result, ensure};
use helixfs_protocol::client::{self, Orphans};
use helixfs_server::catalog::Catalog;
use helixfs_server::home::Keyring;
use helixfs_wire::{Error, MemberRevoker, Participant, Server};

use crate::commands::{Client, output};

/// Revokes the members, and returns a line for each that may still be valid. `client` is at the bundle's volume.
pub async fn end(client: &Client, members: &[MemberRevoker]) -> Result<Vec<String>> {
    let (catalog, entries) = (Catalog::of_user()?, Keyring::open()?.usable_entries()?);
    // The address that the bundle's maker used may mean nothing here.
    let mut known = Vec::from_iter(entries.into_iter().map(|(_, entry)| entry.server));
    known.extend(client.address().map(str::to_owned));
    let reach = |Participant { volume, address }| {
        let servers = catalog.servers(known.iter().cloned().chain(address));
        async move { servers.agent(volume).await }
    };
    let line = |(MemberRevoker { name, revoker, .. }, cause): (&MemberRevoker, Error)| {
        let cause = output::state(Some(cause.to_string()));
        format!("\n  {name} (grant {} of the volume {}): {cause}", revoker.grant, revoker.volume)
    };
    Ok(client::end_members(members, reach).await.into_iter().map(line).collect())
}

/// Call it once the grant has ended.
pub async fn end_orphans(client: &Client, Orphans { members, failure }: Orphans) -> Result<()> {
    let left = if members.is_empty() { Vec::new() } else { end(client, &members).await? };
    ensure!(
        left.is_empty(),
        "the grant has ended, but these members of its bundles may still be valid; revoke them at their volumes:{}",
        left.concat()
    );
    if let Some(cause) = failure {
        remark!(
            "helixfs: if the grant had bundles, their members on other volumes may still be valid: {cause}"
        );
    }
    Ok(())
}
