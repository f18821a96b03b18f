//! Finds another volume of a transaction.

use std::sync::Arc;

use helixfs_protocol::network::RemoteServer;
use helixfs_protocol::{Agent, Party, Result, Server};

/// Tries these servers, and the one at which the transaction's client found it.
pub async fn reach(mut servers: Vec<String>, party: Party) -> Result<Arc<dyn Agent>> {
    servers.extend(party.address);
    servers.sort();
    servers.dedup();
    RemoteServer::any_of(servers).agent(party.volume).await
}
