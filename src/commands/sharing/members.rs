//! Ends the members of bundles. They are on other volumes, so they do not end with the bundle's own grant.

use std::time::Duration;

use anyhow::{Result, ensure};
use helixfs_protocol::client;
use helixfs_server::catalog::Catalog;
use helixfs_server::home::Keyring;
use helixfs_wire::{Error, GrantId, MemberRevoker, Participant, Server, op};
use tokio::time::timeout;

use crate::commands::{Client, output};

/// A holder must not be able to delay their own revocation by making bundles.
const GATHERING_TIME: Duration = Duration::from_secs(3);
const ORPHANS: usize = 16_384;

/// Revokes the members, and returns a line for each that may still be valid. `client` is at the bundle's volume.
pub async fn end(client: &Client, members: &[MemberRevoker]) -> Result<Vec<String>> {
    let (catalog, entries) = (Catalog::of_user()?, Keyring::open()?.entries()?);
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

/// The members of the bundles below a grant. They are listed before the grant ends, which deletes the lists.
pub struct Orphans {
    members: Vec<MemberRevoker>,
    failure: Option<Error>,
}

impl Orphans {
    /// A failure is reported only by [`Orphans::end`], as nothing may stop a revocation.
    pub async fn below(client: &Client, below: GrantId) -> Self {
        let (token, mut members, mut next) = (client.token(), Vec::new(), Some(GrantId(0)));
        let gather = async {
            while let Some(after) = next {
                let bundles;
                (bundles, next) = client.ask(op::ListBundles { token, below, after }).await?;
                for grant in bundles {
                    if members.len() >= ORPHANS {
                        return Err(Error::too_many("members to list"));
                    }
                    let revokers = client.ask(op::GetRevokers { token, grant }).await?;
                    members.extend(revokers.into_iter().flat_map(|all| all.members));
                }
            }
            Ok(())
        };
        let gathered =
            timeout(GATHERING_TIME, gather).await.unwrap_or_else(|_| Err(Error::too_many("bundles to list")));
        let failure = gathered.err().filter(|error| !matches!(error, Error::Refused(_)));
        Self { members, failure }
    }

    /// Revokes the members. Call it once the grant has ended.
    pub async fn end(self, client: &Client) -> Result<()> {
        let left = if self.members.is_empty() { Vec::new() } else { end(client, &self.members).await? };
        ensure!(
            left.is_empty(),
            "the grant has ended, but these members of its bundles may still be valid; revoke them at their volumes:{}",
            left.concat()
        );
        if let Some(cause) = self.failure {
            remark!(
                "helixfs: if the grant had bundles, their members on other volumes may still be valid: {cause}"
            );
        }
        Ok(())
    }
}
