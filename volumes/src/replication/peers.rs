//! The other servers, and the arbiter that says which copy of a volume may serve.

use std::net::SocketAddr;
use std::sync::Arc;

use helixfs_net::Binding;
use helixfs_net::transport::RemoteServer;
use helixfs_wire::{Agent, ArbiterId, Error, Fingerprint, Pending, PlainName, Result, Token, VolumeId};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::limits;

pub struct Peers {
    network: Arc<dyn Network>,
    /// This server's identity, and where it listens.
    pub(crate) id: Fingerprint,
    pub(crate) address: String,
    pub(crate) arbiter: Option<Arc<dyn Arbiter>>,
    arbiter_id: Mutex<ArbiterId>,
}

/// An agent, and the address at which its volume was found.
pub type Found<'a> = Pending<'a, Result<(Arc<dyn Agent>, String)>>;

pub trait Network: Send + Sync {
    /// Looks at some addresses, and wherever the server looks for all volumes.
    fn search(&self, volume: VolumeId, addresses: Vec<String>) -> Found<'_>;

    fn connect(&self, volume: VolumeId, address: String) -> Found<'_>;
}

impl Network for RemoteServer {
    fn search(&self, volume: VolumeId, addresses: Vec<String>) -> Found<'_> {
        Box::pin(async move { self.clone().and(addresses).find(volume).await })
    }

    fn connect(&self, volume: VolumeId, address: String) -> Found<'_> {
        Box::pin(async move { Self::any_of(vec![address]).find(volume).await })
    }
}

/// The arbiter's record of one volume. A volume without one has the default.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    pub term: u64,
    /// The identity of the primary's server, and where that listens.
    pub primary: String,
    pub address: String,
    /// The mirrors that have all that was acknowledged as stable.
    pub in_sync: Vec<PlainName>,
}

/// Keeps a [`Roster`] for each volume, for all servers.
pub trait Arbiter: Send + Sync {
    /// A number that no other arbiter has.
    fn id(&self) -> Pending<'_, Result<u64>>;

    /// The record and its revision, which are never out of date.
    fn get(&self, volume: VolumeId) -> Pending<'_, Result<(Roster, i64)>>;

    /// Replaces the record if it still has this revision. Unless the answer is yes, that may or may not have happened,
    /// and it may still happen until the revision changes.
    fn replace(&self, volume: VolumeId, revision: i64, roster: Roster) -> Pending<'_, Result<bool>>;
}

impl Peers {
    pub fn new(
        network: Arc<dyn Network>,
        (id, address): (Fingerprint, String),
        arbiter: Option<Arc<dyn Arbiter>>,
    ) -> Self {
        let arbiter_id = if arbiter.is_some() { ArbiterId::Unknown } else { ArbiterId::None };
        Self { network, id, address, arbiter, arbiter_id: arbiter_id.into() }
    }

    /// Connects to a volume's primary.
    pub(crate) async fn reach(
        &self,
        owner: Token,
        addresses: impl IntoIterator<Item = String>,
    ) -> Result<Binding> {
        bind(owner, self.network.search(owner.volume, Vec::from_iter(addresses)).await)
    }

    pub(crate) async fn reach_at(&self, owner: Token, address: String) -> Result<Binding> {
        bind(owner, self.network.connect(owner.volume, address).await)
    }

    pub(crate) fn arbiter_id(&self) -> ArbiterId {
        *self.arbiter_id.lock()
    }

    pub(crate) async fn identify_arbiter(&self) -> Result<ArbiterId> {
        if let Some(arbiter) = &self.arbiter {
            *self.arbiter_id.lock() = ArbiterId::Known(arbiter.id().await?);
        }
        Ok(self.arbiter_id())
    }

    /// It is the default if there is no arbiter.
    pub(crate) async fn roster(&self, volume: VolumeId) -> Result<Roster> {
        match &self.arbiter {
            Some(arbiter) => Ok(arbiter.get(volume).await?.0),
            None => Ok(Roster::default()),
        }
    }

    /// The record of a volume whose primary is this server.
    pub(crate) fn own_roster(&self, term: u64, in_sync: Vec<PlainName>) -> Roster {
        Roster { term, primary: self.id.to_string(), address: self.address.clone(), in_sync }
    }

    pub(crate) fn is_primary_in(&self, roster: &Roster) -> bool {
        roster.primary == self.id.to_string()
    }

    /// Makes this server the primary in the term that `term_after` gives for the present record, if it gives one.
    /// Returns the record as it is afterwards.
    pub(crate) async fn claim(
        &self,
        volume: VolumeId,
        term_after: impl Fn(&Roster) -> Option<u64>,
    ) -> Result<Roster> {
        let Some(arbiter) = &self.arbiter else { return Ok(Roster::default()) };
        loop {
            let (roster, revision) = arbiter.get(volume).await?;
            let Some(own) = term_after(&roster).map(|term| self.own_roster(term, Vec::new())) else {
                return Ok(roster);
            };
            if arbiter.replace(volume, revision, own.clone()).await? {
                return Ok(own);
            }
        }
    }

    /// Claims a term unless the arbiter's has passed `seen`, and says whether the volume may serve in it. With `waits`,
    /// the lease that the arbiter gave to any other primary has lapsed when this returns. It is safe to repeat.
    pub(crate) async fn claim_term(
        &self,
        volume: VolumeId,
        seen: u64,
        term: u64,
        waits: bool,
    ) -> Result<bool> {
        let is_own = |roster: &Roster| roster.term == term && self.is_primary_in(roster);
        let is_free = |roster: &Roster| roster.term <= seen && !is_own(roster);
        if self.arbiter.is_none() {
            return Ok(true);
        }
        let has_claimed = is_own(&self.claim(volume, |roster| is_free(roster).then_some(term)).await?);
        if !has_claimed || !waits {
            return Ok(has_claimed);
        }
        tokio::time::sleep(limits::ARBITER_LEASE).await;
        Ok(is_own(&self.roster(volume).await?))
    }
}

fn bind(owner: Token, found: Result<(Arc<dyn Agent>, String)>) -> Result<Binding> {
    let (agent, address) =
        found.map_err(|error| Error::Unreachable(format!("the primary is out of reach: {error}")))?;
    Ok(Binding { address: Some(address), ..Binding::new(agent, owner) })
}

/// A server that listens on all of its addresses does not know by which one it is reached.
pub(crate) fn is_specific(address: &str) -> bool {
    !address.is_empty() && !address.parse::<SocketAddr>().is_ok_and(|own| own.ip().is_unspecified())
}
