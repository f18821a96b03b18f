//! Makes and ends bundles.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use helixfs_net::transport::RemoteServer;
use helixfs_wire::{
    Agent, Caller, Error, GrantId, Member, MemberRevoker, Name, Participant, Refusal, Result, Server, Terms,
    Token, op,
};
use tokio::time::timeout;

use super::Client;

const VOLUMES_AT_ONCE: usize = 32;
/// A holder must not be able to delay their own revocation by making bundles.
const GATHERING_TIME: Duration = Duration::from_secs(3);
const ORPHANS: usize = 16_384;

/// A folder that is to be in a bundle.
pub struct Part<'a> {
    pub name: Name,
    pub client: &'a Client,
    pub path: Vec<Name>,
}

/// Shares each folder on these terms, and has the first one's volume keep the list. A failure says which
/// part it was at. What has been shared by then is revoked, and nobody else has seen its token.
pub async fn bundle(parts: &[Part<'_>], terms: &Terms) -> Result<Token, (usize, Error)> {
    let mut members = Vec::new();
    let made = async {
        let first = parts.first().ok_or((0, Error::invalid("a bundle needs a member")))?.client;
        // The bundle ends with the first token. Its members on other volumes would not know.
        let inherited =
            first.ask(op::GetStanding { token: first.token() }).await.map_err(|error| (0, error))?.expires;
        let terms = &Terms { expires: terms.expires.into_iter().chain(inherited).min(), ..terms.clone() };
        for (index, Part { name, client, path }) in parts.iter().enumerate() {
            let request = op::ShareMember { token: client.token(), path: path.clone(), terms: terms.clone() };
            let (token, root) = client.ask(request).await.map_err(|error| (index, error))?;
            members.push(Member { name: name.clone(), token, root, address: client.binding.address.clone() });
        }
        let request =
            op::CreateBundle { token: first.token(), terms: terms.clone(), members: members.clone() };
        first.ask(request).await.map_err(|error| (0, error))
    };
    let made = made.await;
    for (part, member) in parts.iter().zip(&members).filter(|_| made.is_err()) {
        let _ = part.client.revoke(member.token.grant).await;
    }
    made
}

/// Ends each member that has not ended yet, and returns those that may not have, with the reason.
///
/// A revoker is a hash of the member's token. So whoever gave the bundle's maker a share can end the whole bundle
/// without gaining access to the other volumes.
pub async fn end_members<F>(
    members: &[MemberRevoker],
    reach: impl Fn(Participant) -> F,
) -> Vec<(&MemberRevoker, Error)>
where
    F: Future<Output = Result<Arc<dyn Agent>>>,
{
    let attempts = members.iter().map(|member @ &MemberRevoker { revoker, ref address, .. }| {
        let agent = reach(Participant { volume: revoker.volume, address: address.clone() });
        async move {
            let revoked = async { agent.await?.ask(&Caller::anonymous(), op::RevokeWith { revoker }).await };
            match revoked.await {
                Ok(_) | Err(Error::Refused(Refusal::Revoked)) => None,
                Err(error) => Some((member, error)),
            }
        }
    });
    stream::iter(Vec::from_iter(attempts))
        .buffered(VOLUMES_AT_ONCE)
        .filter_map(std::future::ready)
        .collect()
        .await
}

/// The members of the bundles at or below a grant. They are listed before the grant ends, which deletes the lists.
pub struct Orphans {
    pub members: Vec<MemberRevoker>,
    pub failure: Option<Error>,
}

impl Orphans {
    /// A failure is only noted, as nothing may stop a revocation.
    pub async fn below(client: &Client, below: GrantId) -> Self {
        let (token, mut members, mut next) = (client.token(), Vec::new(), Some(GrantId(0)));
        let gather = async {
            while let Some(after) = next {
                let bundles;
                (bundles, next) = client.ask(op::ListBundles { token, below, after }).await?;
                for grant in bundles.into_iter().chain(next.is_none().then_some(below)) {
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
}

impl Client {
    /// Ends this client's grant or one derived from it, and says how many ended with it, itself included.
    ///
    /// It also ends the members of the bundles among them. If one is out of reach, it fails after ending all the rest.
    pub async fn revoke(&self, grant: GrantId) -> Result<u64> {
        let Orphans { members, failure } = Orphans::below(self, grant).await;
        let ended = self.ask(op::Revoke { token: self.token(), grant }).await?;
        let reach = |Participant { volume, address }| async move {
            if volume == self.token().volume {
                return Ok(Arc::clone(&self.binding.agent));
            }
            RemoteServer::any_of(Vec::from_iter(address))
                .and(self.binding.address.clone())
                .agent(volume)
                .await
        };
        let left =
            end_members(&members, reach).await.into_iter().map(|(MemberRevoker { revoker, .. }, cause)| {
                format!("grant {} of the volume {}: {cause}", revoker.grant, revoker.volume)
            });
        match Vec::from_iter(left.chain(failure.map(|cause| cause.to_string()))).join("; ") {
            left if left.is_empty() => Ok(ended),
            left => Err(Error::Invalid(format!(
                "the grant has ended, but members of its bundles may still be valid: {left}"
            ))),
        }
    }
}
