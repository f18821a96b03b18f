//! Finds another volume of a transaction or a bundle.

use std::sync::Arc;

use helixfs_protocol::{Agent, Party, Result, Server};

use crate::catalog::Catalog;
use crate::home::Entry;

/// Tries the catalog, the keyring's entries for that volume, and where the party's client found it.
pub async fn reach(catalog: &Catalog, entries: &[Entry], party: Party) -> Result<Arc<dyn Agent>> {
    let own = entries.iter().filter(|entry| entry.token.volume == party.volume);
    catalog.servers(own.map(|entry| entry.server.clone()).chain(party.address)).agent(party.volume).await
}
