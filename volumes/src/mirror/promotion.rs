//! Makes a mirror the primary. Each stage is stored before it starts, so that a restart goes on with it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use helixfs_net::Binding;
use helixfs_store::format::{INDEX_FILES, MirrorStage};
use helixfs_store::waiting::{may_block, off_thread};
use helixfs_wire::{Error, Promoted, Promotion, Refusal, Result, op};
use tokio::time::{sleep, timeout};

use super::{Mirror, Peers};
use crate::copy::{self, Succession, next_term};
use crate::identity::notes;
use crate::volume;

/// How long the primary has to answer before it is taken to be gone.
const PROBE_TIME: Duration = Duration::from_secs(5);
/// How long a request waits for the copy to open, and then for the promotion to end.
const TIMEOUT: Duration = Duration::from_secs(2);
const REOPENING_PAUSE: Duration = Duration::from_millis(20);

impl Mirror {
    fn move_on(&self, from: MirrorStage, to: MirrorStage) -> Result<()> {
        may_block(|| self.repost(|assignment| std::mem::replace(&mut assignment.stage, to) == from))
    }

    /// A whole copy is closed for a moment whenever it is opened again.
    async fn own_term(&self) -> Result<u64> {
        let has_index = || may_block(|| INDEX_FILES.iter().any(|file| self.folder.join(file).exists()));
        let reopened = async {
            while self.volume().is_err() && has_index() {
                sleep(REOPENING_PAUSE).await;
            }
        };
        let _ = timeout(TIMEOUT, reopened).await;
        self.volume()?.term()
    }

    /// Starts it if need be. There is no result while it is under way.
    pub async fn promote(&self, promotion: Promotion, peers: &Peers) -> Result<Option<Promoted>> {
        let (stage, order) = (self.stage(), self.assignment.borrow().order.clone());
        if let MirrorStage::Following | MirrorStage::Receiving = stage {
            let (seen, own) = (peers.term_of(self.id()).await?, self.own_term().await);
            let problem = match &own {
                Ok(own) if seen > *own => {
                    Some("another server has been promoted since its copy was made".into())
                }
                _ => None,
            };
            let probe = async { peers.reach(&order).await?.ask(op::Ping {}).await };
            let silent = || Err(Error::Unreachable("the primary does not answer".into()));
            let probed = timeout(PROBE_TIME, probe).await.unwrap_or_else(|_| silent());
            match (problem.or(self.problem().filter(|_| probed.is_ok())), probed) {
                (Some(problem), _) if promotion != Promotion::Forced => {
                    return Err(Error::Invalid(format!("it is held up: {problem}")));
                }
                (None, Ok(())) => self.move_on(stage, MirrorStage::Receiving)?,
                (_, Err(error)) if promotion == Promotion::Lossless => return Err(error),
                _ => {
                    let term =
                        next_term(seen.max(own.map_err(|_| Error::invalid("the mirror has no whole copy"))?));
                    self.move_on(stage, MirrorStage::Claiming { seen, term, is_lossless: false })?;
                }
            }
        }
        let mut assignment = self.assignment.subscribe();
        let _ = timeout(TIMEOUT, assignment.wait_for(|_| self.is_done.load(SeqCst))).await;
        let MirrorStage::Succeeded { is_lossless, .. } = self.stage() else { return Ok(None) };
        let (current_at, is_fenced) = (*self.current_at.lock(), peers.arbiter.is_some());
        Ok(Some(Promoted { owner: order.owner, is_lossless, current_at, is_fenced }))
    }

    /// The mirror has just caught up, so the primary stands still only for a moment.
    pub(super) async fn receive(self: &Arc<Self>, owner: &Binding, peers: &Peers) -> Result<()> {
        let last = owner.ask(op::HandOver { token: owner.token, successor: peers.address.clone() }).await?;
        self.reach_point(owner, last).await?;
        let seen = self.volume()?.term()?;
        self.move_on(
            MirrorStage::Receiving,
            MirrorStage::Claiming { seen, term: next_term(seen), is_lossless: true },
        )
    }

    pub(super) async fn claim(
        &self,
        (seen, term): (u64, u64),
        is_lossless: bool,
        peers: &Peers,
    ) -> Result<()> {
        let stage = MirrorStage::Claiming { seen, term, is_lossless };
        if peers.claim(self.id(), (seen, term), !is_lossless).await? {
            return self.move_on(stage, MirrorStage::TakingOver { term, is_lossless });
        }
        self.move_on(stage, MirrorStage::Following)
            .and(Err(Error::invalid("another server has been promoted meanwhile")))
    }

    pub(super) async fn take_over(
        self: &Arc<Self>,
        term: u64,
        is_lossless: bool,
        install: &Arc<dyn Fn() + Send + Sync>,
    ) -> Result<()> {
        let (mirror, install) = (Arc::clone(self), Arc::clone(install));
        off_thread(move || {
            let (copying, name) =
                (&mut *mirror.copying.lock(), mirror.assignment.borrow().order.mirror.clone());
            mirror.close_volume(copying);
            if !mirror.is_dismissed() {
                let succession = Succession { is_lossless, ends_shares: false, mirror: Some((name, term)) };
                copy::take_over(volume::lock_folder(&mirror.folder)?, &succession)?;
                mirror.move_on(
                    MirrorStage::TakingOver { term, is_lossless },
                    MirrorStage::Succeeded { term, is_lossless },
                )?;
                install();
                tracing::info!(volume = %mirror.name, term, is_lossless, "a mirror has become the primary");
            }
            Ok(())
        })
        .await
    }

    /// Without etcd, this is all that stops an old primary which comes back.
    pub(super) async fn tell_predecessor(&self, term: u64, is_lossless: bool, peers: &Peers) -> Result<()> {
        let order = self.assignment.borrow().order.clone();
        if let Some(address) = &order.primary {
            let retire =
                op::Retire { token: order.owner, term, is_lossless, successor: peers.address.clone() };
            match async {
                Binding::find(&helixfs_net::transport::RemoteServer::new(address), order.owner)
                    .await?
                    .ask(retire)
                    .await
            }
            .await
            {
                Ok(()) | Err(Error::Invalid(_) | Error::Refused(Refusal::UnknownVolume)) => {}
                Err(error) => return Err(error),
            }
        }
        let mut removed = Ok(());
        self.assignment.send_modify(|_| {
            if !self.is_dismissed() {
                removed = may_block(|| notes::remove(&*self.above, &self.note_name()));
            }
            self.is_done.store(removed.is_ok(), SeqCst);
        });
        removed
    }
}
