//! The task of a volume that has mirrors. It keeps the set of those in sync, in the volume and at the arbiter.
//!
//! The arbiter's lease is a wait, and not one of etcd's leases. A primary counts its own time from before it asked, so it
//! stops even if it never hears from etcd again.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use helixfs_store::format::{MirrorRecord, Successor, keys};
use helixfs_store::{Moment, Store, may_block, runs};
use helixfs_wire::{PlainName, Result, Throttle};
use tokio::time::{sleep, timeout};

use super::followers;
use super::in_sync::Progress;
use crate::replication::{Arbiter, LocalVolume, Peers, peers};

const REVIEW_PAUSE: Duration = Duration::from_millis(50);
const CONFIRMING_PAUSE: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

static FAILURES: Throttle = Throttle::new();

pub async fn run<V: LocalVolume>(volume: Arc<V>, peers: Arc<Peers>) {
    tokio::join!(biased; keep_reviewing(&*volume, &peers), async {
        if let Some(arbiter) = &peers.arbiter {
            keep_confirmed(&*volume, &peers, &**arbiter).await;
        }
    });
}

async fn keep_reviewing(volume: &impl LocalVolume, peers: &Peers) -> Infallible {
    let (store, replication) = (volume.store(), volume.replication());
    let (mut committed, mut offered, mut stored, mut told) =
        (store.log.committed(), store.log.committed(), None, Vec::new());
    loop {
        sleep(if replication.followers().are_any() { REVIEW_PAUSE } else { RETRY_PAUSE }).await;
        if store.log.unwritten().start >= committed {
            offered = std::mem::replace(&mut committed, store.log.committed());
        }
        // A primary whose disk has failed keeps its mirrors in sync, so that one of them takes over.
        if store.log.check_health().is_ok() {
            let progress = Progress { offered, stable: store.log.stable() };
            let (joining, has_news) = replication.with_set(store, |set| {
                set.arbiter = peers.arbiter_id();
                set.review(progress)
            });
            let awaited = Some(replication.with_set(store, |set| set.awaited()));
            if (awaited != stored || !joining.is_empty()) && store_awaited(store, awaited.as_deref()).is_ok()
            {
                replication.with_set(store, |set| set.note_stored(&joining, store.log.committed()));
                store.log.sync_due.wake();
                stored = awaited;
            }
            if has_news {
                replication.followers().news.notify_waiters();
            }
        }
        if let Some(cause) = replication.lasting_lapse() {
            store.log.stop_waiting(&cause);
        }
        log_changes(store, &mut told, replication.with_set(store, |set| set.in_sync()));
    }
}

/// Only a flag that is stable on every mirror in sync keeps a successor from leaving this one behind.
fn store_awaited(store: &Store, awaited: Option<&[PlainName]>) -> Result<()> {
    store.change(|transaction| {
        for (name, record) in followers::records(transaction)? {
            let is_awaited = awaited.is_some_and(|awaited| awaited.contains(&name));
            if is_awaited || record.is_awaited {
                transaction.put(keys::mirror(name.as_str()), &MirrorRecord { is_awaited, ..record })?;
            }
        }
        Ok(())
    })
}

fn log_changes(store: &Store, told: &mut Vec<PlainName>, in_sync: Vec<PlainName>) {
    let volume = || store.log.segments.disk().label();
    for mirror in in_sync.iter().filter(|name| !told.contains(name)) {
        tracing::info!(volume = volume(), %mirror, "a mirror is in sync");
    }
    for mirror in told.iter().filter(|name| !in_sync.contains(name)) {
        tracing::warn!(volume = volume(), %mirror, "a mirror is out of sync, and cannot take over until it has caught up");
    }
    *told = in_sync;
}

async fn keep_confirmed(volume: &impl LocalVolume, peers: &Peers, arbiter: &dyn Arbiter) -> Infallible {
    let (store, replication) = (volume.store(), volume.replication());
    loop {
        if let Err(error) = confirm(volume, peers, arbiter).await {
            if replication.followers().are_any() && FAILURES.record().is_some() {
                tracing::error!(%error, "cannot reach etcd; until it answers, no mirror takes over, and a volume waits if a mirror is silent");
            }
            sleep(RETRY_PAUSE).await;
            continue;
        }
        let is_needed = async {
            while !replication.with_set(store, |set| set.differs_from_record()) {
                replication.followers().news.notified().await;
            }
        };
        let _ = timeout(if volume.lacks_lease() { RETRY_PAUSE } else { CONFIRMING_PAUSE }, is_needed).await;
    }
}

async fn confirm(volume: &impl LocalVolume, peers: &Peers, arbiter: &dyn Arbiter) -> Result<()> {
    let (store, replication, asked, id) = (volume.store(), volume.replication(), Moment::now(), volume.id());
    // A volume that has never been copied has no rival.
    if !replication.followers().are_any() && store.read(runs::current)?.is_none() {
        return Ok(());
    }
    let (term, (roster, revision)) = (volume.term()?, arbiter.get(id).await?);
    if roster.term > term {
        let address = Some(roster.address).filter(|address| peers::is_specific(address));
        let next = Successor { address, has_taken_over: true, has_all: false, rejoins: true };
        return may_block(|| replication.role().step_down(store, next));
    }
    let (in_sync, leaving) = replication.with_set(store, |set| {
        set.note_recorded(if roster.term == term { &roster.in_sync } else { &[] });
        set.to_record()
    });
    let own = peers.own_roster(term, in_sync);
    // A volume without mirrors writes only a new term, as after a restore. That stops the original.
    let is_outdated = match replication.followers().are_any() {
        true => own != roster,
        false => roster.term < term || !roster.in_sync.is_empty(),
    };
    // An earlier write that names a leaving mirror may still be on its way, and only a new revision stops it.
    if (!is_outdated && leaving.is_empty()) || arbiter.replace(id, revision, own.clone()).await? {
        replication.with_set(store, |set| set.note_confirmed(asked, own.in_sync, &leaving));
        if !leaving.is_empty() {
            replication.followers().news.notify_waiters();
        }
    }
    Ok(())
}
