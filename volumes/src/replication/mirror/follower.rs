//! A mirror's task. It goes on reporting to the primary while it copies changes, so that its lease is renewed.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use helixfs_net::Binding;
use helixfs_store::format::MirrorStage;
use helixfs_store::may_block;
use helixfs_wire::{Error, FollowReply, MirrorConfig, Point, Report, Result, Timestamp, op};
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::local_copy::Mirror;
use super::promotion;
use crate::fs::content;
use crate::replication::role::Moment;
use crate::replication::{LocalVolume, Peers};

const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// The longest that a report waits for the changes that the last reply told of.
const REPORT_PAUSE: Duration = Duration::from_millis(200);
/// The pause after a fault doubles up to this, as each attempt may cost all of the volume's records.
const DAMAGE_PAUSE: Duration = Duration::from_secs(60);
/// Likewise on a full disk. The pause is longer if attempts would otherwise take a tenth of the time.
const FULL_PAUSE: Duration = Duration::from_secs(8);

/// Returns once the mirror is the primary and has told the old one. `install` opens its folder as a volume.
pub async fn run<V: LocalVolume>(mirror: Arc<Mirror<V>>, peers: Arc<Peers>, install: promotion::Install) {
    while !mirror.assignment.is_done() {
        let outcome = match mirror.assignment.stage() {
            MirrorStage::Following | MirrorStage::Receiving => tokio::select! {
                followed = follow(&mirror, &peers) => followed,
                () = mirror.assignment.until(|stage| matches!(stage, MirrorStage::Claiming { .. })) => Ok(()),
            },
            _ => promotion::advance(&mirror, &peers, &install).await,
        };
        if let Err(error) = outcome {
            if !mirror.assignment.has_succeeded() {
                mirror.note(Some(error));
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}

/// Succeeds only once the primary has handed everything over.
async fn follow<V: LocalVolume>(mirror: &Arc<Mirror<V>>, peers: &Peers) -> Result<()> {
    let config = mirror.assignment.config();
    let owner = peers.reach(&config).await?;
    let found = owner.address.clone();
    mirror
        .assignment
        .update(|stored| std::mem::replace(&mut stored.config.primary, found.clone()) != found)?;
    let _connected = mirror.primary.connect(owner.clone());
    let ((reply, replies), advanced) = (watch::channel(None), Notify::new());
    tokio::select! {
        Err(error) = keep_reporting(mirror, &owner, &config, &reply, &advanced) => Err(error),
        received = keep_copying(mirror, &owner, peers, replies, &advanced) => received,
    }
}

async fn keep_reporting<V: LocalVolume>(
    mirror: &Mirror<V>,
    owner: &Binding,
    config: &MirrorConfig,
    replies: &watch::Sender<Option<(Point, Timestamp)>>,
    advanced: &Notify,
) -> Result<Infallible> {
    let mut supplied = Vec::new();
    loop {
        let (volume, sent, sent_at) = (mirror.volume().ok(), Moment::now(), Timestamp::now());
        let views =
            volume.as_ref().map_or(Ok(Bytes::new()), |volume| volume.replication().pending_views().take())?;
        let is_serving = volume.as_ref().is_some_and(|volume| !volume.lacks_lease());
        let report = Report { has: mirror.point(), is_serving, problem: mirror.problem(), views, supplied };
        let FollowReply { point, lease, wanted } = match owner
            .ask(op::Follow { token: config.owner, mirror: config.mirror.clone(), report })
            .await
        {
            Err(Error::NotFound) => {
                return Err(Error::invalid(
                    "the volume no longer names this mirror; add it again with `helixfs mirror add`, or remove it here",
                ));
            }
            reply => reply?,
        };
        if let Some((volume, lease)) = volume.as_ref().zip(lease) {
            volume.replication().role().set_lease(Some(sent.after(lease)));
        }
        let caught_up = advanced.notified();
        replies.send_replace(Some((point, sent_at)));
        let read = move |extent| {
            let mut bytes = Vec::new();
            content::read_extent(&volume.as_ref()?.store().log, extent, &mut bytes)
                .ok()
                .map(|()| bytes.into())
        };
        supplied = Vec::from_iter(wanted.into_iter().map(|extent| (extent, may_block(|| read(extent)))));
        if supplied.is_empty() && (lease.is_none() || mirror.point() != Some(point)) {
            let _ = timeout(REPORT_PAUSE, caught_up).await;
        }
    }
}

async fn keep_copying<V: LocalVolume>(
    mirror: &Arc<Mirror<V>>,
    owner: &Binding,
    peers: &Peers,
    mut replies: watch::Receiver<Option<(Point, Timestamp)>>,
    advanced: &Notify,
) -> Result<()> {
    let mut pause = RETRY_PAUSE;
    while replies.changed().await.is_ok() {
        let Some((aim, as_of)) = *replies.borrow_and_update() else { continue };
        let (before, started) = (mirror.point(), Instant::now());
        let is_ready = match mirror.reach_point(owner, aim).await {
            Ok(is_ready) => is_ready,
            Err(error) => {
                pause = match error {
                    Error::NoSpace => {
                        (2 * pause).min(FULL_PAUSE).max(10 * started.elapsed()).min(10 * DAMAGE_PAUSE)
                    }
                    _ if error.is_fault() => (2 * pause).min(DAMAGE_PAUSE),
                    _ => RETRY_PAUSE,
                };
                let full = || Error::invalid("the mirror's disk is full; make room there, or in the volume");
                mirror.note(Some(if error == Error::NoSpace { full() } else { error }));
                sleep(pause).await;
                continue;
            }
        };
        pause = RETRY_PAUSE;
        mirror.note(None);
        *mirror.current_at.lock() = Some(as_of);
        if mirror.point() != before {
            advanced.notify_waiters();
        }
        if is_ready {
            return promotion::receive(mirror, owner, peers).await;
        }
    }
    Ok(())
}
