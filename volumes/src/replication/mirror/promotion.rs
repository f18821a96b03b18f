//! Makes a mirror the primary. Each stage is stored before it starts, so that a restart goes on with it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use helixfs_net::Binding;
use helixfs_store::format::{Address, INDEX_FILES, MirrorStage};
use helixfs_store::{may_block, off_thread};
use helixfs_wire::{Error, Promoted, Promotion, Refusal, Result, op};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::assignment::Assignment;
use super::audit_log;
use super::backlog::Backlog;
use super::local_copy::Mirror;
use crate::replication::takeover::{self, Promotee, Shares, Succession, next_term};
use crate::replication::{Install, LocalVolume, Peers, Roster};

/// How long the primary has to answer before it is taken to be gone.
const PROBE_TIME: Duration = Duration::from_secs(4);
/// How long a request waits for the copy to open, and then for the promotion to end.
const TIMEOUT: Duration = Duration::from_secs(2);
const REOPENING_PAUSE: Duration = Duration::from_millis(20);
const RECEIVING_PAUSE: Duration = Duration::from_millis(5);
/// Between two looks at the arbiter's record, while the primary is silent.
const WATCHING_PAUSE: Duration = Duration::from_millis(500);

/// The copy's term. A whole copy is closed for a moment whenever it is opened again, so this waits for that.
async fn own_term<V: LocalVolume>(mirror: &Mirror<V>) -> Result<u64> {
    let has_index = || may_block(|| mirror.folder.has_any(&INDEX_FILES)).unwrap_or(false);
    let reopened = async {
        while mirror.volume().is_err() && has_index() {
            sleep(REOPENING_PAUSE).await;
        }
    };
    let _ = timeout(TIMEOUT, reopened).await;
    mirror.volume()?.term()
}

/// Returns once the primary has been silent for too long, and this mirror has begun to take its place.
pub async fn await_failure<V: LocalVolume>(mirror: &Mirror<V>, peers: &Peers) {
    if peers.arbiter.is_none() {
        return std::future::pending().await;
    }
    loop {
        let promised_until = mirror.standing.lock().promised_until;
        if Instant::now() < promised_until {
            sleep_until(promised_until).await;
        } else if claim_if_in_sync(mirror, peers).await == Ok(true) {
            return tracing::warn!(volume = %mirror.name, "the primary is silent, so its mirror here takes over");
        } else {
            sleep(WATCHING_PAUSE).await;
        }
    }
}

/// Starts a promotion that loses nothing, if the mirror is known to be in sync.
///
/// The mirror may go on following while it claims. The primary can give it up only by a write to the same record, so
/// the mirror has all that was acknowledged whenever its claim lands.
async fn claim_if_in_sync<V: LocalVolume>(mirror: &Mirror<V>, peers: &Peers) -> Result<bool> {
    let (name, own) = (mirror.assignment.config().mirror, mirror.volume()?.term()?);
    let term = if peers.arbiter.is_some() {
        let may_claim = |roster: &Roster| mirror.is_whole() && roster.in_sync.contains(&name);
        let term_after = |roster: &Roster| may_claim(roster).then(|| next_term(roster.term.max(own)));
        let roster = peers.claim(mirror.assignment.volume(), term_after).await?;
        (peers.is_primary_in(&roster) && roster.term > own).then_some(roster.term)
    } else {
        (mirror.is_whole() && mirror.is_in_sync()).then(|| next_term(own))
    };
    let Some(term) = term else { return Ok(false) };
    mirror
        .assignment
        .begin_claim(MirrorStage::Claiming { seen: term, term, is_lossless: true })
        .map(|()| true)
}

/// Starts the promotion if it has not started. Gives `None` while it is under way.
pub async fn promote<V: LocalVolume>(
    mirror: &Mirror<V>,
    promotion: Promotion,
    peers: &Peers,
) -> Result<Option<Promoted>> {
    let config = mirror.assignment.config();
    if mirror.assignment.is_following() {
        let probe =
            async { peers.reach(config.owner, mirror.assignment.addresses()).await?.ask(op::Ping {}).await };
        let silent = || Err(Error::Unreachable("the primary does not answer".into()));
        match (timeout(PROBE_TIME, probe).await.unwrap_or_else(|_| silent()), mirror.problem()) {
            (Ok(()), None) => mirror.assignment.begin_receiving(promotion == Promotion::Lossless)?,
            (Ok(()), Some(problem)) if promotion != Promotion::Forced => {
                return Err(Error::Invalid(format!(
                    "the mirror is held up: {problem}; --force promotes it anyway, and may lose changes"
                )));
            }
            (Err(error), _) if promotion == Promotion::Lossless => return Err(error),
            _ if !mirror.assignment.is_following() => {}
            _ => promote_alone(mirror, promotion, peers).await?,
        }
    }
    let _ = timeout(TIMEOUT, mirror.assignment.until(|_| mirror.assignment.is_done())).await;
    let MirrorStage::Succeeded { is_lossless, .. } = mirror.assignment.stage() else { return Ok(None) };
    let (current_at, is_fenced) = (mirror.standing.lock().current_at, is_lossless || peers.arbiter.is_some());
    Ok(Some(Promoted { owner: config.owner, is_lossless, current_at, is_fenced }))
}

async fn promote_alone<V: LocalVolume>(
    mirror: &Mirror<V>,
    promotion: Promotion,
    peers: &Peers,
) -> Result<()> {
    let lacking = "the mirror has no whole copy to promote; promote another, or restore a backup";
    let own = own_term(mirror).await.map_err(|_| Error::invalid(lacking))?;
    if claim_if_in_sync(mirror, peers).await? {
        return Ok(());
    }
    let seen = peers.roster(mirror.assignment.volume()).await?.term;
    if promotion == Promotion::Forced {
        let term = next_term(seen.max(own));
        return mirror.assignment.begin_claim(MirrorStage::Claiming { seen, term, is_lossless: false });
    }
    let why = if seen > own {
        "another server has been promoted since the mirror's copy was made"
    } else {
        "the mirror is not known to be in sync"
    };
    let current_at = mirror.standing.lock().current_at.and_then(|time| time.to_system_time());
    let since = current_at.map_or("before its server last started".into(), |time| {
        humantime::format_rfc3339_seconds(time).to_string()
    });
    Err(Error::Invalid(format!(
        "{why}, so all writes and revocations since {since} may be lost; --force promotes it anyway, and suspends all shares"
    )))
}

/// Asks the primary to hand over. The mirror has just caught up, so the volume pauses only for a moment.
pub async fn receive<V: LocalVolume>(mirror: &Arc<Mirror<V>>, owner: &Binding, peers: &Peers) -> Result<()> {
    let last = owner.ask(op::HandOver { token: owner.token, successor: peers.address.clone() }).await?;
    while mirror.point().is_none_or(|has| has.log < last.log) {
        sleep(RECEIVING_PAUSE).await;
        // A primary that has stepped down confirms nothing more by itself. Without a backlog, a fill comes first.
        let confirm = |backlog: &mut Backlog, _: &_| {
            if backlog.cursor().received.run == last.run {
                backlog.confirm(Address(last.log));
            }
            Ok(())
        };
        let _ = may_block(|| mirror.with_backlog(confirm));
        mirror.maintain(owner).await?;
    }
    let volume = mirror.volume()?;
    // The volume waits meanwhile, so it must not wait for good if the log cannot be had.
    if let Err(error) = audit_log::fetch(owner, volume.store().log.segments.disk()).await {
        tracing::error!(volume = %mirror.name, %error, "cannot take over the audit log");
    }
    let seen = volume.term()?;
    // The primary has stopped, and needs no promise.
    mirror.standing.lock().promised_until = Instant::now();
    mirror.assignment.begin_claim(MirrorStage::Claiming { seen, term: next_term(seen), is_lossless: true })
}

/// Carries out the stored stage of a promotion, once the mirror has stopped following.
pub async fn advance(mirror: &Arc<Mirror<impl LocalVolume>>, peers: &Peers, install: &Install) -> Result<()> {
    let assignment = &mirror.assignment;
    match assignment.stage() {
        MirrorStage::Following | MirrorStage::Receiving => Ok(()),
        stage @ MirrorStage::Claiming { seen, term, is_lossless } => {
            if !peers.claim_term(assignment.volume(), seen, term, !is_lossless).await? {
                return assignment
                    .move_on(stage, MirrorStage::Following)
                    .and(Err(takeover::promoted_elsewhere()));
            }
            let (drained, promised_until) = (Arc::clone(mirror), mirror.standing.lock().promised_until);
            off_thread(move || drained.drain()).await?;
            sleep_until(promised_until).await;
            assignment.move_on(stage, MirrorStage::TakingOver { term, is_lossless })
        }
        MirrorStage::TakingOver { term, is_lossless } => {
            take_over(mirror, term, is_lossless, peers, install).await
        }
        MirrorStage::Succeeded { term, is_lossless } => retire(assignment, term, is_lossless, peers).await,
    }
}

async fn take_over<V: LocalVolume>(
    mirror: &Arc<Mirror<V>>,
    term: u64,
    is_lossless: bool,
    peers: &Peers,
    install: &Install,
) -> Result<()> {
    let (mirror, install) = (Arc::clone(mirror), Arc::clone(install));
    // An arbiter's record now names no mirror. Without one, the others still take themselves to be in sync.
    let awaits_others = peers.arbiter.is_none();
    off_thread(move || {
        mirror.with_closed_folder(|folder| {
            let assignment = &mirror.assignment;
            if !assignment.is_dismissed() {
                let (name, is_move) = (assignment.config().mirror, assignment.is_move());
                let (own, shares) =
                    (Promotee { name, term, awaits_others, is_move }, Shares::after(is_lossless));
                takeover::take_over(folder.lock()?, &Succession { is_lossless, shares, mirror: Some(own) })?;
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

/// Tells the old primary, which may have no arbiter to learn it from, and any other mirror that has been promoted too.
async fn retire(assignment: &Assignment, term: u64, is_lossless: bool, peers: &Peers) -> Result<()> {
    let config = assignment.config();
    let tell = async |address| {
        let retire = op::Retire { token: config.owner, term, is_lossless, successor: peers.address.clone() };
        match async { peers.reach_at(config.owner, address).await?.ask(retire).await }.await {
            Err(Error::Invalid(_) | Error::Refused(Refusal::UnknownVolume)) => Ok(()),
            told => told,
        }
    };
    let others = if peers.arbiter.is_none() { assignment.stored().others } else { Vec::new() };
    let old = join_all(config.primary.clone().map(tell));
    let (told, _) = tokio::join!(biased; old, join_all(others.into_iter().map(tell)));
    told.into_iter().collect::<Result<()>>().and_then(|()| assignment.finish())
}
