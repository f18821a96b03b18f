//! Makes a mirror the primary. Each stage is stored before it starts, so that a restart goes on with it.

use std::sync::Arc;
use std::time::Duration;

use helixfs_net::Binding;
use helixfs_net::transport::RemoteServer;
use helixfs_store::disk::lock_folder;
use helixfs_store::format::MirrorStage;
use helixfs_store::{may_block, off_thread};
use helixfs_wire::{Error, PlainName, Promoted, Promotion, Refusal, Result, op};
use tokio::time::{sleep, timeout};

use super::assignment::Assignment;
use super::audit_log;
use super::local_copy::Mirror;
use crate::replication::takeover::{self, Shares, Succession, next_term};
use crate::replication::{LocalVolume, Peers};

/// How long the primary has to answer before it is taken to be gone.
const PROBE_TIME: Duration = Duration::from_secs(5);
/// How long a request waits for the copy to open, and then for the promotion to end.
const TIMEOUT: Duration = Duration::from_secs(2);
const REOPENING_PAUSE: Duration = Duration::from_millis(20);

/// Opens the folder of a promoted mirror as a volume of its server.
pub type Install = Arc<dyn Fn(&PlainName) + Send + Sync>;

/// The copy's term. A whole copy is closed for a moment whenever it is opened again, so this waits for that.
async fn own_term<V: LocalVolume>(mirror: &Mirror<V>) -> Result<u64> {
    let has_index = || may_block(|| mirror.has_index()).unwrap_or(false);
    let reopened = async {
        while mirror.volume().is_err() && has_index() {
            sleep(REOPENING_PAUSE).await;
        }
    };
    let _ = timeout(TIMEOUT, reopened).await;
    mirror.volume()?.term()
}

/// Starts the promotion if it has not started. Gives `None` while it is under way.
pub async fn promote<V: LocalVolume>(
    mirror: &Mirror<V>,
    promotion: Promotion,
    peers: &Peers,
) -> Result<Option<Promoted>> {
    let (stage, config) = (mirror.assignment.stage(), mirror.assignment.config());
    if let MirrorStage::Following | MirrorStage::Receiving = stage {
        let (seen, own) = (peers.term_of(mirror.assignment.volume()).await?, own_term(mirror).await);
        let problem = match &own {
            Ok(own) if seen > *own => Some("another server has been promoted since its copy was made".into()),
            _ => None,
        };
        let probe = async { peers.reach(&config).await?.ask(op::Ping {}).await };
        let silent = || Err(Error::Unreachable("the primary does not answer".into()));
        let probed = timeout(PROBE_TIME, probe).await.unwrap_or_else(|_| silent());
        match (problem.or(mirror.problem().filter(|_| probed.is_ok())), probed) {
            (Some(problem), _) if promotion != Promotion::Forced => {
                return Err(Error::Invalid(format!(
                    "the mirror is held up: {problem}; --force promotes it anyway, and may lose changes"
                )));
            }
            (None, Ok(())) => mirror.assignment.move_on(stage, MirrorStage::Receiving)?,
            (_, Err(error)) if promotion == Promotion::Lossless => return Err(error),
            _ => {
                let lacking = "the mirror has no whole copy to promote; promote another, or restore a backup";
                let term = next_term(seen.max(own.map_err(|_| Error::invalid(lacking))?));
                mirror.assignment.move_on(stage, MirrorStage::Claiming { seen, term, is_lossless: false })?;
            }
        }
    }
    let _ = timeout(TIMEOUT, mirror.assignment.until(|_| mirror.assignment.is_done())).await;
    let MirrorStage::Succeeded { is_lossless, .. } = mirror.assignment.stage() else { return Ok(None) };
    let (current_at, is_fenced) = (*mirror.current_at.lock(), peers.arbiter.is_some());
    Ok(Some(Promoted { owner: config.owner, is_lossless, current_at, is_fenced }))
}

/// Asks the primary to hand over. The mirror has just caught up, so the volume pauses only for a moment.
pub async fn receive<V: LocalVolume>(mirror: &Arc<Mirror<V>>, owner: &Binding, peers: &Peers) -> Result<()> {
    let last = owner.ask(op::HandOver { token: owner.token, successor: peers.address.clone() }).await?;
    mirror.reach_point(owner, last).await?;
    let volume = mirror.volume()?;
    // The volume waits meanwhile, so it must not wait for good if the log cannot be had.
    if let Err(error) = audit_log::fetch(owner, volume.store().log.segments.disk()).await {
        tracing::error!(volume = %mirror.name, %error, "cannot take over the audit log");
    }
    let seen = volume.term()?;
    let claiming = MirrorStage::Claiming { seen, term: next_term(seen), is_lossless: true };
    mirror.assignment.move_on(MirrorStage::Receiving, claiming)
}

/// Carries out the stored stage of a promotion, once the mirror has stopped following.
pub async fn advance(mirror: &Arc<Mirror<impl LocalVolume>>, peers: &Peers, install: &Install) -> Result<()> {
    let assignment = &mirror.assignment;
    match assignment.stage() {
        MirrorStage::Following | MirrorStage::Receiving => Ok(()),
        stage @ MirrorStage::Claiming { seen, term, is_lossless } => {
            if peers.claim(assignment.volume(), seen, term, !is_lossless).await? {
                return assignment.move_on(stage, MirrorStage::TakingOver { term, is_lossless });
            }
            assignment.move_on(stage, MirrorStage::Following).and(Err(takeover::promoted_elsewhere()))
        }
        MirrorStage::TakingOver { term, is_lossless } => take_over(mirror, term, is_lossless, install).await,
        MirrorStage::Succeeded { term, is_lossless } => retire(assignment, term, is_lossless, peers).await,
    }
}

async fn take_over<V: LocalVolume>(
    mirror: &Arc<Mirror<V>>,
    term: u64,
    is_lossless: bool,
    install: &Install,
) -> Result<()> {
    let (mirror, install) = (Arc::clone(mirror), Arc::clone(install));
    off_thread(move || {
        mirror.with_closed_folder(|folder| {
            let assignment = &mirror.assignment;
            if !assignment.is_dismissed() {
                let own = Some((assignment.config().mirror, term));
                let succession = Succession { is_lossless, shares: Shares::Keep, mirror: own };
                takeover::take_over(lock_folder(folder)?, &succession)?;
                let succeeded = MirrorStage::Succeeded { term, is_lossless };
                assignment.move_on(MirrorStage::TakingOver { term, is_lossless }, succeeded)?;
                install(&mirror.name);
                tracing::info!(volume = %mirror.name, term, is_lossless, "a mirror has become the primary");
            }
            Ok(())
        })
    })
    .await
}

/// Retires the old primary. Without etcd, this is all that stops it if it comes back.
async fn retire(assignment: &Assignment, term: u64, is_lossless: bool, peers: &Peers) -> Result<()> {
    let config = assignment.config();
    if let Some(address) = &config.primary {
        let retire = op::Retire { token: config.owner, term, is_lossless, successor: peers.address.clone() };
        let tell =
            async { Binding::find(&RemoteServer::new(address), config.owner).await?.ask(retire).await };
        match tell.await {
            Ok(()) | Err(Error::Invalid(_) | Error::Refused(Refusal::UnknownVolume)) => {}
            Err(error) => return Err(error),
        }
    }
    assignment.finish()
}
