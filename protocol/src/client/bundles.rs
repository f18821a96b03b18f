//! Makes and ends bundles.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use helixfs_wire::{
    Agent, Caller, Error, Member, MemberRevoker, Name, Participant, Refusal, Result, Terms, Token, op,
};

use super::Client;

const VOLUMES_AT_ONCE: usize = 32;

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
    let attempts = stream::iter(members).map(|member @ &MemberRevoker { revoker, ref address, .. }| {
        let agent = reach(Participant { volume: revoker.volume, address: address.clone() });
        async move {
            let revoked = async { agent.await?.ask(&Caller::anonymous(), op::RevokeWith { revoker }).await };
            match revoked.await {
                Ok(_) | Err(Error::Refused(Refusal::Revoked)) => None,
                Err(error) => Some((member, error)),
            }
        }
    });
    attempts.buffered(VOLUMES_AT_ONCE).filter_map(std::future::ready).collect().await
}
