//! How a server's own gateway reaches volumes: this process's by direct call, and all others over the network.

use std::sync::Arc;
use std::time::Duration;

use helixfs_net::transport::RemoteServer;
use helixfs_volumes::Host;
use helixfs_wire::op::{Reply, Request};
use helixfs_wire::{Agent, Caller, Error, Pending, Refusal, Result, Server, VolumeId};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

/// How long a search for a volume that has moved may hold up its requests, and how long a failure is remembered.
const SEARCH_TIME: Duration = Duration::from_secs(2);
const FAILURE_KEPT: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct Joined {
    pub own: Arc<Host>,
    pub others: RemoteServer,
}

impl Joined {
    async fn find(&self, volume: VolumeId) -> Result<Arc<dyn Agent>> {
        let own = match self.own.mounting_agent(volume) {
            // Mounts here are read-only, and must not reach the primary while the mirror has no whole copy.
            Err(own) if !self.own.mounts_mirror_of(volume) => own,
            own => return own,
        };
        let others = self.others.clone().and(self.own.successor_of(volume));
        others.agent(volume).await.map_err(|other| match other {
            Error::Refused(Refusal::UnknownVolume) => own,
            _ if own != Refusal::UnknownVolume.into() => own,
            other => other,
        })
    }
}

impl Server for Joined {
    fn agent(&self, volume: VolumeId) -> Pending<'_, Result<Arc<dyn Agent>>> {
        Box::pin(async move {
            let first = self.find(volume).await?;
            Ok(Arc::new(Following { first, volume, joined: self.clone(), later: Mutex::default() })
                as Arc<dyn Agent>)
        })
    }
}

/// Follows a volume that moves away, and a mirror that is opened anew or promoted.
struct Following {
    first: Arc<dyn Agent>,
    volume: VolumeId,
    joined: Joined,
    later: Mutex<Option<(Found, Instant)>>,
}

type Found = Result<Arc<dyn Agent>>;

impl Following {
    fn is_outdated(&self, agent: &dyn Agent) -> bool {
        agent.has_left() || (agent.is_remote() && self.joined.own.is_primary_of(self.volume))
    }

    async fn later(&self) -> Result<Arc<dyn Agent>> {
        let mut later = self.later.lock().await;
        match &*later {
            Some((Ok(agent), _)) if !self.is_outdated(&**agent) => return Ok(Arc::clone(agent)),
            Some((Err(error), at)) if at.elapsed() < FAILURE_KEPT => return Err(error.clone()),
            _ => {}
        }
        let silent = || Err(Error::Unreachable("no server has answered for the volume yet".into()));
        let found = timeout(SEARCH_TIME, self.joined.find(self.volume)).await.unwrap_or_else(|_| silent());
        later.insert((found, Instant::now())).0.clone()
    }
}

impl Agent for Following {
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>> {
        if !self.is_outdated(&*self.first) {
            return self.first.call(caller, request);
        }
        Box::pin(async move { self.later().await?.call(caller, request).await })
    }

    fn is_remote(&self) -> bool {
        self.first.is_remote() || self.first.has_left()
    }
}
