//! Asks the arbiter, again and again, to confirm that no mirror has taken the place of this server's volumes.
//!
//! Fencing is a term in etcd and a wait, and not one of etcd's leases. A primary counts its own time from before it
//! asked, so it stops even if it never hears from etcd again.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use helixfs_store::format::Successor;
use helixfs_store::{may_block, runs};
use helixfs_wire::{Result, Throttle};

use super::local_volume::LocalVolume;
use super::peers::{Arbiter, Peers};
use super::role::Moment;
use crate::limits;

const CONFIRMING_PAUSE: Duration = Duration::from_secs(1);
/// A volume that has just been opened waits no longer than this for its term to be checked.
const LOOK_PAUSE: Duration = Duration::from_millis(50);

static FAILURES: Throttle = Throttle::new();

/// Runs until it is dropped. `serving` lists the volumes that the server is the primary of.
pub async fn keep_confirmed<V: LocalVolume>(peers: &Peers, serving: impl Fn() -> Vec<Arc<V>>) {
    let Some(arbiter) = &peers.arbiter else { return };
    let (mut due, mut has_failed) = (Moment::now(), false);
    loop {
        let volumes = serving();
        if Moment::now() >= due || (!has_failed && volumes.iter().any(|volume| volume.lacks_lease())) {
            due = Moment::now().after(CONFIRMING_PAUSE);
            let outcomes = join_all(volumes.iter().map(|volume| confirm(&**volume, &**arbiter))).await;
            let failure = outcomes.into_iter().find_map(Result::err);
            has_failed = failure.is_some();
            if let Some(error) = failure.filter(|_| FAILURES.record().is_some()) {
                tracing::error!(%error, "cannot confirm terms with etcd; volumes with mirrors stop serving until it answers");
            }
        }
        drop(volumes);
        tokio::time::sleep(LOOK_PAUSE).await;
    }
}

async fn confirm(volume: &impl LocalVolume, arbiter: &dyn Arbiter) -> Result<()> {
    let (store, replication, asked, id) = (volume.store(), volume.replication(), Moment::now(), volume.id());
    let needs_lease = replication.role().needs_lease() || replication.followers().are_any();
    // A mirror that was removed can still be promoted. That is worth checking, but is no reason to depend on etcd.
    if !needs_lease && store.read(runs::current).ok().flatten().is_none() {
        return Ok(());
    }
    let (own, highest) = match (volume.term()?, arbiter.term_of(id).await) {
        (_, Err(_)) if !needs_lease => return Ok(()),
        (own, highest) => (own, highest?),
    };
    if highest > own {
        let unknown = Successor { has_taken_over: true, ..Successor::default() };
        return may_block(|| replication.role().step_down(store, unknown));
    }
    // A restored volume has a new term. Claiming that stops the original.
    if (highest == own || arbiter.raise(id, highest, own).await?) && needs_lease {
        replication
            .role()
            .set_lease(replication.followers().are_any().then(|| asked.after(limits::PRIMARY_LEASE)));
    }
    Ok(())
}
