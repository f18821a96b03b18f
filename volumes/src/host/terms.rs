//! Has the arbiter confirm, again and again, that no mirror has taken the place of this server's volumes.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::join_all;
use helixfs_store::format::Successor;
use helixfs_store::runs;
use helixfs_store::waiting::may_block;
use helixfs_wire::{Result, Throttle};

use super::Host;
use crate::identity::station::Moment;
use crate::mirror::{Arbiter, Peers};
use crate::{Volume, limits};

const CONFIRMING_PAUSE: Duration = Duration::from_secs(1);
/// A volume that has just been opened waits no longer than this for its first turn.
const LOOK_PAUSE: Duration = Duration::from_millis(50);

static FAILURES: Throttle = Throttle::new();

impl Host {
    pub(super) fn fence(&self, volume: &Volume) {
        if self.peers.get().is_some_and(|peers| peers.arbiter.is_some()) {
            volume.core.station.is_fenced.store(true, SeqCst);
            if volume.core.followers.are_any() {
                volume.core.station.start_needing_lease(Moment::now());
            }
        }
    }

    pub(super) async fn keep_terms(&self, peers: &Peers) {
        let Some(arbiter) = &peers.arbiter else { return };
        let (mut due, mut has_failed) = (Moment::now(), false);
        loop {
            let volumes = Vec::from_iter(self.volumes().into_values().flatten());
            if Moment::now() >= due || (!has_failed && volumes.iter().any(|volume| volume.lacks_lease())) {
                due = Moment::now().after(CONFIRMING_PAUSE);
                let outcomes = join_all(volumes.iter().map(|volume| confirm(volume, &**arbiter))).await;
                let failure = outcomes.into_iter().find_map(Result::err);
                has_failed = failure.is_some();
                if let Some(error) = failure.filter(|_| FAILURES.record().is_some()) {
                    tracing::error!(%error, "volumes with mirrors stop serving unless their terms are confirmed");
                }
            }
            drop(volumes);
            tokio::time::sleep(LOOK_PAUSE).await;
        }
    }
}

async fn confirm(volume: &Volume, arbiter: &dyn Arbiter) -> Result<()> {
    let (core, asked, id) = (&volume.core, Moment::now(), volume.key().id());
    let needs_lease = core.station.needs_lease() || core.followers.are_any();
    // A mirror that it no longer names can still be promoted. That is worth a look, and no reason to depend on etcd.
    if !needs_lease && core.store.read(runs::current).ok().flatten().is_none() {
        return Ok(());
    }
    let (own, highest) = match (volume.term()?, arbiter.term_of(id).await) {
        (_, Err(_)) if !needs_lease => return Ok(()),
        (own, highest) => (own, highest?),
    };
    if highest > own {
        let unknown = Successor { has_taken_over: true, ..Successor::default() };
        return may_block(|| core.station.give_way(&core.store, unknown));
    }
    if needs_lease && (highest == own || arbiter.raise(id, highest, own).await?) {
        core.station.set_lease(core.followers.are_any().then(|| asked.after(limits::PRIMARY_LEASE)));
    }
    Ok(())
}
