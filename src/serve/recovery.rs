//! Finishes the commits across volumes whose clients did not.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use helixfs_protocol::client::{self, Client};
use helixfs_protocol::{Escaped, Party, Result, Server, Throttle, Unfinished};
use helixfs_volumes::{Host, Volume};
use tokio::time::{sleep, timeout};

use crate::parties;

/// A client that is alive has finished by then.
const PAUSE: Duration = Duration::from_secs(1);
const ATTEMPT_TIME: Duration = Duration::from_secs(5);
const ATTEMPTS_AT_ONCE: usize = 32;

static FAILURES: Throttle = Throttle::new();

/// `joined` are the servers that are asked for any volume. It runs until it is dropped.
pub async fn run(host: Arc<Host>, joined: Vec<String>) {
    let mut seen = Vec::new();
    loop {
        sleep(PAUSE).await;
        let mut found = Vec::new();
        for volume in host.volumes().into_values().flatten() {
            // A volume that cannot list them has logged why.
            found.extend(unfinished_in(&volume).await.into_iter().flatten());
        }
        let earlier =
            std::mem::replace(&mut seen, Vec::from_iter(found.iter().map(|(_, unfinished)| unfinished.id)));
        seen.sort_unstable();
        found.retain(|(_, unfinished)| earlier.binary_search(&unfinished.id).is_ok());
        let finish = |(volume, unfinished)| finish(&host, &joined, volume, unfinished);
        stream::iter(found).for_each_concurrent(ATTEMPTS_AT_ONCE, finish).await;
    }
}

async fn unfinished_in(volume: &Volume) -> Result<Vec<(Client, Unfinished)>> {
    let owner = Client::new(volume.new_agent(), volume.owner_token()?);
    Ok(owner.transactions().await?.into_iter().map(|unfinished| (owner.clone(), unfinished)).collect())
}

async fn finish(host: &Host, joined: &[String], volume: Client, unfinished: Unfinished) {
    let reach = |party: Party| async move {
        match host.agent(party.volume).await {
            Err(_) => parties::reach(joined.to_vec(), party).await,
            own => own,
        }
    };
    let transaction = unfinished.id;
    let cause = match timeout(ATTEMPT_TIME, client::recover(&**volume.agent(), unfinished, reach)).await {
        Ok(Ok(_)) => return,
        Ok(Err(error)) => error.to_string(),
        Err(_) => "another of its volumes does not answer".into(),
    };
    if FAILURES.record().is_some() {
        let (volume, cause) = (volume.token().volume, Escaped(cause.as_bytes()));
        tracing::warn!(%volume, %transaction, %cause, "cannot finish a transaction; see `helixfs txn list`");
    }
}
