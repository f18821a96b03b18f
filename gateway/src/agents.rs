//! The agents at each volume that are shared by all requests that open nothing.

use std::sync::Arc;

use dashmap::DashMap;
use foldhash::HashMap;
use foldhash::fast::RandomState;
use helixfs_wire::{Agent, Error, Result, Server, Throttle, VolumeId};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::limits;

type Search = watch::Receiver<Option<Result<Arc<dyn Agent>>>>;

/// Each lane has a connection of its own, so that on a slow link small requests do not queue behind data.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lane {
    Small,
    Bulk,
}

pub struct Agents {
    pub server: Arc<dyn Server>,
    found: DashMap<(VolumeId, Lane), Arc<dyn Agent>, RandomState>,
    /// Searches that run or have just failed. Anyone can name a volume, so not every request may start one.
    searches: Mutex<HashMap<(VolumeId, Lane), Search>>,
    failures: Throttle,
}

impl Agents {
    pub fn new(server: Arc<dyn Server>) -> Arc<Self> {
        let (found, searches, failures) = Default::default();
        Arc::new(Self { server, found, searches, failures })
    }

    /// Fails soon if the volume is slow to answer, as a client's other volumes share its connection.
    pub async fn get(self: &Arc<Self>, volume: VolumeId, lane: Lane) -> Result<Arc<dyn Agent>> {
        if let Some(agent) = self.found.get(&(volume, lane)) {
            return Ok(Arc::clone(&agent));
        }
        let mut search = self.search((volume, lane))?;
        let ended =
            Box::pin(tokio::time::timeout(limits::SEARCH_TIMEOUT, search.wait_for(Option::is_some))).await;
        let outcome = ended.ok().and_then(|outcome| outcome.ok()?.clone());
        outcome.unwrap_or_else(|| Err(Error::Unreachable("no server has answered for the volume yet".into())))
    }

    /// For a volume that has been removed.
    pub fn forget(&self, volume: VolumeId) {
        for lane in [Lane::Small, Lane::Bulk] {
            self.found.remove(&(volume, lane));
        }
    }

    fn search(self: &Arc<Self>, key @ (volume, _): (VolumeId, Lane)) -> Result<Search> {
        let mut searches = self.searches.lock();
        if let Some(search) = searches.get(&key) {
            return Ok(search.clone());
        }
        if searches.len() >= limits::SEARCHES {
            return Err(Error::Unreachable("too many volumes are being looked for; try again soon".into()));
        }
        let ((report, search), agents) = (watch::channel(None), Arc::clone(self));
        searches.insert(key, search.clone());
        tokio::spawn(async move {
            let outcome = agents.server.agent(volume).await;
            report.send_replace(Some(outcome.clone()));
            match outcome {
                Ok(agent) => drop(agents.found.insert(key, agent)),
                Err(error) => {
                    if matches!(error, Error::Unreachable(_)) && agents.failures.record().is_some() {
                        tracing::warn!(%volume, %error, "cannot reach a volume");
                    }
                    tokio::time::sleep(limits::FAILED_SEARCH_LIFETIME).await;
                }
            }
            agents.searches.lock().remove(&key);
        });
        Ok(search)
    }
}
