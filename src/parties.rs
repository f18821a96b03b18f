//! Finds another volume of a transaction or a bundle.

use std::sync::Arc;

use helixfs_protocol::network::RemoteServer;
use helixfs_protocol::{Agent, Party, Result, Server};

use crate::home::Entry;

/// Tries these servers, and the one at which the transaction's client found it.
pub async fn reach(mut servers: Vec<String>, party: Party) -> Result<Arc<dyn Agent>> {
    servers.extend(party.address);
    servers.sort();
    servers.dedup();
    RemoteServer::any_of(servers).agent(party.volume).await
}

/// Tries the servers of the keyring's entries for that volume instead.
pub async fn reach_from(entries: &[Entry], party: Party) -> Result<Arc<dyn Agent>> {
    let own = entries.iter().filter(|entry| entry.token.volume == party.volume);
    reach(own.map(|entry| entry.server.clone()).collect(), party).await
}
