//! What all protocols share: the way to the volumes, and the paths that can be mounted.

use std::sync::Arc;
use std::time::Duration;

use helixfs_net::transport::Policy;
use helixfs_wire::{Attributes, Caller, Error, Handle, Operation, Refusal, Result, Server, VolumeId};
use quick_cache::sync::Cache;

use crate::agents::{Agents, Lane};
use crate::decision_relay::DecisionRelay;
use crate::limits;
use crate::mount_path::MountPaths;

#[derive(Clone)]
pub struct Backend {
    pub agents: Arc<Agents>,
    pub relay: Arc<DecisionRelay>,
    pub paths: Arc<MountPaths>,
    /// The last known attributes of the roots of bundle members, by handle.
    pub members: Arc<Cache<[u8; Handle::LENGTH], Attributes>>,
    pub lease: Duration,
}

impl Backend {
    pub fn new(server: Arc<dyn Server>) -> Self {
        let (agents, lease) = (Agents::new(server), Policy::default().lease);
        let (paths, members) = (Arc::new(MountPaths::new()), Arc::new(Cache::new(limits::MEMBERS)));
        Self { relay: DecisionRelay::new(Arc::clone(&agents)), agents, paths, members, lease }
    }

    /// Makes a request that opens nothing.
    pub async fn ask<O: Operation>(&self, volume: VolumeId, caller: &Caller, op: O) -> Result<O::Output> {
        self.ask_in(Lane::Small, volume, caller, op).await
    }

    pub async fn ask_in<O: Operation>(
        &self,
        lane: Lane,
        volume: VolumeId,
        caller: &Caller,
        op: O,
    ) -> Result<O::Output> {
        let outcome = async { self.agents.get(volume, lane).await?.ask(caller, op).await }.await;
        if let Err(Error::Refused(cause @ (Refusal::UnknownVolume | Refusal::NotOffered))) = &outcome {
            self.agents.forget(volume);
            self.paths.note_refusal(caller.address, cause);
        }
        outcome.inspect_err(|error| self.relay.notice(volume, error))
    }
}

/// A handle is a capability, so no volume may be shown the handle of another.
pub fn require_one_volume(one: Handle, other: Handle) -> Result<()> {
    if one.volume == other.volume { Ok(()) } else { Err(Error::CrossView) }
}
