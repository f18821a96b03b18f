//! A mirror's task. It reports to the primary, receives its log and applies that, each at its own pace.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use helixfs_net::Binding;
use helixfs_store::format::MirrorStage;
use helixfs_store::{Moment, may_block, off_thread};
use helixfs_wire::{Error, MirrorStanding, Report, Result, Timestamp, op};
use tokio::time::{Instant, sleep, timeout};

use super::local_copy::Mirror;
use super::{promotion, receiver};
use crate::fs::content;
use crate::limits;
use crate::replication::{Install, LocalVolume, Peers, rejoin};

/// A primary that is restarting must find its mirror back before it gives it up.
const FIRST_RETRY_PAUSE: Duration = Duration::from_millis(100);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// The longest that a report waits for the changes without which it gets no lease.
const REPORT_PAUSE: Duration = Duration::from_millis(100);
/// Commits gather for this long before they are applied.
const APPLY_PAUSE: Duration = Duration::from_millis(10);
/// The pause after a fault doubles up to this, as each attempt may cost all of the volume's records.
const DAMAGE_PAUSE: Duration = Duration::from_secs(60);
/// Likewise on a full disk. The pause is longer if attempts would otherwise take a tenth of the time.
const FULL_PAUSE: Duration = Duration::from_secs(8);

/// Returns once the mirror is the primary and has told the old one. `install` opens its folder as a volume.
pub async fn run<V: LocalVolume>(mirror: Arc<Mirror<V>>, peers: Arc<Peers>, install: Install) {
    let rejoining = mirror.assignment.rejoining();
    if let Some(rejoining) = rejoining.clone().filter(|_| mirror.volume().is_err()) {
        let vacate = move |mirror: &Mirror<V>| {
            mirror.with_closed_folder(|folder| match mirror.assignment.is_dismissed() {
                true => Ok(()),
                false => rejoin::vacate(folder, &rejoining),
            })
        };
        insist(&mirror, "cannot move the old primary's folder out of the way", vacate).await;
    }
    let set_aside = async {
        let Some(aside) = rejoining.and_then(|it| it.set_aside_as) else { return };
        let install = Arc::clone(&install);
        let set_aside = move |mirror: &Mirror<V>| {
            if rejoin::set_aside(&mirror.folder, &aside)? {
                install(&aside);
                tracing::warn!(volume = %mirror.name, %aside, "the old primary had changes that the new one lacks, and is kept as a volume of its own until you remove that");
            }
            Ok(())
        };
        insist(&mirror, "cannot set the old primary's folder aside", set_aside).await;
    };
    tokio::join!(biased; set_aside, follow_or_take_over(&mirror, &peers, &install));
}

/// Repeats some work on the disk until it succeeds.
async fn insist<V: LocalVolume>(
    mirror: &Arc<Mirror<V>>,
    failure: &str,
    work: impl Fn(&Mirror<V>) -> Result<()> + Clone + Send + 'static,
) {
    for pause in std::iter::successors(Some(RETRY_PAUSE), |pause| Some(DAMAGE_PAUSE.min(*pause * 2))) {
        let (own, work) = (Arc::clone(mirror), work.clone());
        let Err(error) = off_thread(move || work(&own)).await else { return };
        tracing::error!(volume = %mirror.name, %error, "{failure}, and will keep trying");
        sleep(pause).await;
    }
}

async fn follow_or_take_over<V: LocalVolume>(mirror: &Arc<Mirror<V>>, peers: &Peers, install: &Install) {
    while !mirror.assignment.is_done() {
        if mirror.assignment.is_following() {
            tokio::select! {
                biased;
                () = mirror.assignment.until(|stage| matches!(stage, MirrorStage::Claiming { .. })) => {}
                () = promotion::await_failure(mirror, peers) => {}
                () = keep_following(mirror, peers) => {}
            }
        } else if let Err(error) = promotion::advance(mirror, peers, install).await {
            if !mirror.assignment.has_succeeded() {
                mirror.note(Some(error));
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}

/// Returns once the primary has handed everything over.
async fn keep_following<V: LocalVolume>(mirror: &Arc<Mirror<V>>, peers: &Peers) {
    while let Err(error) = follow(mirror, peers).await {
        mirror.note(Some(error));
        let is_recent = mirror.standing.lock().promised_until.elapsed() < limits::ARBITER_LEASE;
        sleep(if is_recent { FIRST_RETRY_PAUSE } else { RETRY_PAUSE }).await;
    }
}

async fn follow<V: LocalVolume>(mirror: &Arc<Mirror<V>>, peers: &Peers) -> Result<()> {
    let config = mirror.assignment.config();
    let reports = peers.reach(config.owner, mirror.assignment.addresses()).await?;
    let (found, term) = (reports.address.clone(), reports.agent.leadership().term);
    // It would have the mirror discard what a later primary has acknowledged.
    if term < mirror.assignment.stored().term {
        return Err(Error::invalid(
            "only an earlier primary answers; if the later one is gone, promote this mirror, or add it again with --refill",
        ));
    }
    mirror.assignment.update(|stored| {
        let earlier = (std::mem::replace(&mut stored.config.primary, found.clone()), stored.term);
        stored.term = term;
        earlier != (found.clone(), term)
    })?;
    // Reports have a connection of their own, so that they never queue behind data.
    let copy = async {
        let owner = peers.reach_at(config.owner, found.unwrap_or_default()).await?;
        let _connected = mirror.primary.connect(owner.clone());
        tokio::select! {
            biased;
            Err(error) = receiver::run(mirror, &owner) => Err(error),
            handed_over = keep_applying(mirror, &owner, peers) => handed_over,
        }
    };
    let outcome = tokio::select! {
        biased;
        Err(error) = keep_reporting(mirror, &reports, peers) => Err(error),
        copied = copy => copied,
    };
    if outcome == Err(Error::NotFound) {
        mirror.note_dropped();
        return Err(Error::invalid(
            "the volume no longer names this mirror; add it again with `helixfs mirror add`, or remove it here",
        ));
    }
    outcome
}

async fn keep_reporting<V: LocalVolume>(
    mirror: &Mirror<V>,
    owner: &Binding,
    peers: &Peers,
) -> Result<Infallible> {
    let (name, mut supplied, mut nonce, mut first) = (mirror.assignment.config().mirror, Vec::new(), 0, None);
    loop {
        let (volume, sent, sent_at) = (mirror.volume().ok(), Moment::now(), Timestamp::now());
        let views =
            volume.as_ref().map_or(Ok(Bytes::new()), |volume| volume.replication().pending_views().take())?;
        let is_serving = volume.as_ref().is_some_and(|volume| !volume.lacks_lease());
        let standing = MirrorStanding {
            nonce,
            term: volume.as_ref().and_then(|volume| volume.term().ok()).unwrap_or(0),
            is_in_sync: mirror.is_in_sync(),
            needs_fill: mirror.standing.lock().fill.is_some(),
            arbiter: peers.arbiter_id(),
        };
        let (has, problem) = (mirror.point(), mirror.problem());
        let report =
            Report { has, is_serving, problem, views, supplied, standing, address: peers.address.clone() };
        let reply = owner.ask(op::Follow { token: owner.token, mirror: name.clone(), report }).await?;
        mirror.standing.lock().take_reply(&reply, sent_at, standing.needs_fill);
        mirror.work.notify_one();
        // It is tried again at the next reply.
        let _ = mirror.assignment.note_others(&reply.others);
        // After a start, the copy is as old as its last checkpoint, and must not show that.
        let has_caught_up =
            has.is_some_and(|has| has.log >= *first.get_or_insert(reply.point.log)) || is_serving;
        let lease = volume.as_ref().zip(reply.lease).filter(|_| has_caught_up);
        lease.inspect(|(volume, lease)| volume.replication().role().set_lease(sent.after(*lease)));
        let (needs_pause, applied) = (lease.is_none() && nonce != 0, mirror.applied.notified());
        let read = |extent| {
            let mut bytes = Vec::new();
            content::read_extent(&volume.as_ref()?.store().log, extent, &mut bytes)
                .ok()
                .map(|()| bytes.into())
        };
        supplied =
            Vec::from_iter(reply.wanted.into_iter().map(|extent| (extent, may_block(|| read(extent)))));
        drop(volume);
        nonce = reply.nonce;
        if supplied.is_empty() && needs_pause {
            let _ = timeout(REPORT_PAUSE, applied).await;
        }
    }
}

async fn keep_applying<V: LocalVolume>(
    mirror: &Arc<Mirror<V>>,
    owner: &Binding,
    peers: &Peers,
) -> Result<()> {
    let mut pause = RETRY_PAUSE;
    loop {
        let started = Instant::now();
        let error = match mirror.maintain(owner).await {
            Ok(true) => return promotion::receive(mirror, owner, peers).await,
            Ok(false) => {
                pause = RETRY_PAUSE;
                sleep(APPLY_PAUSE).await;
                mirror.work.notified().await;
                continue;
            }
            Err(error) => error,
        };
        pause = match error {
            Error::NoSpace => (2 * pause).min(FULL_PAUSE).max(10 * started.elapsed()).min(10 * DAMAGE_PAUSE),
            _ if error.is_fault() => (2 * pause).min(DAMAGE_PAUSE),
            _ => RETRY_PAUSE,
        };
        let full = || Error::invalid("the mirror's disk is full; make room there, or in the volume");
        mirror.note(Some(if error == Error::NoSpace { full() } else { error }));
        sleep(pause).await;
    }
}
