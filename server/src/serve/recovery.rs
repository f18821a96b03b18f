//! Finishes the commits across volumes whose clients did not.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use helixfs_protocol::client::{self, Client};
use helixfs_volumes::Host;
use helixfs_wire::{Escaped, Participant, Server, Throttle, Unfinished};
use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};

use crate::catalog::Catalog;

/// The shortest and the longest pause before an attempt. A client that is alive finishes within the shortest.
const PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(5)];
const ATTEMPT_TIME: Duration = Duration::from_secs(5);
const ATTEMPTS_AT_ONCE: usize = 256;

struct Recovery {
    host: Arc<Host>,
    catalog: Catalog,
    attempts: Semaphore,
    failures: Throttle,
}

/// Each transaction has a task for as long as its volume lists it, so a silent server delays only its own.
pub async fn run(host: Arc<Host>, catalog: Catalog) {
    let (attempts, failures) = (Semaphore::new(ATTEMPTS_AT_ONCE), Throttle::new());
    let recovery = Arc::new(Recovery { host, catalog, attempts, failures });
    let (mut tasks, mut running) = (JoinSet::new(), HashMap::<_, AbortHandle>::new());
    loop {
        sleep(PAUSES[0]).await;
        let mut earlier = std::mem::take(&mut running);
        for volume in recovery.host.volumes().into_values().flatten() {
            // A volume that cannot list its transactions has logged why.
            let Ok(token) = volume.owner_token() else { continue };
            let owner = Client::new(volume.new_agent(), token);
            for unfinished in owner.transactions().await.unwrap_or_default() {
                let key = (volume.key().id(), unfinished.clone());
                let start = || tasks.spawn(Arc::clone(&recovery).finish(owner.clone(), unfinished));
                running.insert(key.clone(), earlier.remove(&key).unwrap_or_else(start));
            }
        }
        earlier.values().for_each(AbortHandle::abort);
        while tasks.try_join_next().is_some() {}
    }
}

impl Recovery {
    async fn finish(self: Arc<Self>, owner: Client, unfinished: Unfinished) {
        let Self { host, catalog, .. } = &*self;
        let reach = |participant: Participant| async move {
            match host.agent(participant.volume).await {
                Err(_) => catalog.servers(participant.address).agent(participant.volume).await,
                own => own,
            }
        };
        for pause in std::iter::successors(Some(PAUSES[0]), |pause| Some(PAUSES[1].min(*pause * 2))) {
            sleep(pause).await;
            let _permit = self.attempts.acquire().await;
            let attempt = client::recover(&*owner.binding().agent, unfinished.clone(), reach);
            let cause = match timeout(ATTEMPT_TIME, attempt).await {
                Ok(Ok(_)) => continue,
                Ok(Err(error)) => error.to_string(),
                Err(_) => "another of its volumes does not answer".into(),
            };
            if self.failures.record().is_some() {
                let (volume, transaction, cause) =
                    (owner.token().volume, unfinished.id, Escaped(cause.as_bytes()));
                tracing::warn!(%volume, %transaction, %cause, "cannot finish a transaction; see `helixfs txn list`");
            }
        }
    }
}
