//! Trades a name and a password for tokens.

use futures_util::{StreamExt, stream};
use helixfs_net::transport::{self, RemoteServer};
use helixfs_wire::{
    Caller, Error, Fingerprint, Mounts, Password, PlainName, Refusal, Result, Server, ServerInfo, Token, op,
};

const VOLUMES_AT_ONCE: usize = 16;

/// The answers of one server's volumes to a name and a password.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Login {
    /// The name of each volume that knew them, and a token for the user's directory there.
    pub tokens: Vec<(PlainName, Token)>,
    /// The errors of the volumes that could not answer.
    pub failures: Vec<Error>,
    pub mounts: Mounts,
}

/// The fingerprint of whichever server answers at an address.
pub async fn identify(address: &str) -> Result<Fingerprint> {
    RemoteServer::new(address).identify().await
}

/// What the server at `address` says of itself, once it has proved that it is `identity`.
pub async fn describe(address: &str, identity: Fingerprint) -> Result<ServerInfo> {
    transport::describe(address, identity).await
}

/// Describes whichever server answers at `address`. Its identity is not checked, so the answer is only a hint.
pub async fn survey(address: &str) -> Result<ServerInfo> {
    transport::describe_any(address).await
}

/// Asks every volume of the server at `address`. The password goes nowhere unless that server proves
/// the fingerprint `accepted`, which [`identify`] gives on first use.
pub async fn login(
    address: &str,
    accepted: Fingerprint,
    name: &PlainName,
    password: &Password,
) -> Result<Login> {
    let (server, caller, info) =
        (&RemoteServer::new(address), &Caller::anonymous(), describe(address, accepted).await?);
    let attempts = stream::iter(info.volumes).map(|(_, volume)| async move {
        let request = op::Login { name: name.clone(), password: password.clone() };
        let (token, name) = server.agent(volume).await?.ask(caller, request).await?;
        // One server must not plant a token that leads a client to another's volume.
        if token.volume == volume { Ok((name, token)) } else { Err(Refusal::Forged.into()) }
    });
    let mut login = Login { tokens: Vec::new(), failures: Vec::new(), mounts: info.mounts };
    for attempt in attempts.buffered(VOLUMES_AT_ONCE).collect::<Vec<_>>().await {
        match attempt {
            Ok(token) => login.tokens.push(token),
            Err(Error::LoginFailed) => {}
            Err(error) => login.failures.push(error),
        }
    }
    Ok(login)
}
