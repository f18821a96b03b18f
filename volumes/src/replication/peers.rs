//! The other servers, and the arbiter that says which copy of a volume may serve.

use std::sync::Arc;

use helixfs_net::Binding;
use helixfs_net::transport::RemoteServer;
use helixfs_wire::{Error, MirrorConfig, Pending, Result, VolumeId};

use crate::limits;

pub struct Peers {
    pub servers: RemoteServer,
    /// Where this server listens.
    pub address: String,
    pub arbiter: Option<Arc<dyn Arbiter>>,
}

/// Keeps each volume's highest term, for all servers.
pub trait Arbiter: Send + Sync {
    /// The term is 0 if there is none, and never out of date.
    fn term_of(&self, volume: VolumeId) -> Pending<'_, Result<u64>>;

    /// Raises the term in one step, unless it has passed `seen`. Says whether it was raised.
    fn raise(&self, volume: VolumeId, seen: u64, term: u64) -> Pending<'_, Result<bool>>;
}

impl Peers {
    /// Connects to a mirror's primary.
    pub(crate) async fn reach(&self, config: &MirrorConfig) -> Result<Binding> {
        let owner = Binding::find(&self.servers.clone().and(config.primary.clone()), config.owner).await;
        owner.map_err(|error| Error::Unreachable(format!("the primary is out of reach: {error}")))
    }

    /// The term is 0 if there is no arbiter.
    pub(crate) async fn term_of(&self, volume: VolumeId) -> Result<u64> {
        match &self.arbiter {
            Some(arbiter) => arbiter.term_of(volume).await,
            None => Ok(0),
        }
    }

    /// Raises the arbiter's term unless that has passed `seen`, and says whether the volume may serve in `term`. With
    /// `waits`, any other primary's lease has lapsed when this returns. It is safe to repeat.
    pub(crate) async fn claim(&self, volume: VolumeId, seen: u64, term: u64, waits: bool) -> Result<bool> {
        let Some(arbiter) = &self.arbiter else { return Ok(true) };
        arbiter.raise(volume, seen, term).await?;
        if waits && arbiter.term_of(volume).await? == term {
            tokio::time::sleep(limits::PRIMARY_LEASE).await;
        }
        Ok(arbiter.term_of(volume).await? == term)
    }
}
