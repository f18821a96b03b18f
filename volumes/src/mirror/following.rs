//! A mirror's connection to its primary. Reports go on while changes are copied, so that the lease does.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use helixfs_net::Binding;
use helixfs_store::waiting::{may_block, off_thread};
use helixfs_wire::{Error, Extent, FollowReply, MirrorConfig, Point, Report, Result, Timestamp, op};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::{Mirror, Peers, RETRY_PAUSE};
use crate::content;
use crate::healing::Spare;
use crate::identity::station::Moment;

/// The longest that a report waits for the changes that the last lead told of.
const REPORT_PAUSE: Duration = Duration::from_millis(200);
/// The pause after a fault doubles up to this, as each attempt may cost all of the volume's records.
const DAMAGE_PAUSE: Duration = Duration::from_secs(60);

/// The connection, while there is one.
#[derive(Default)]
pub struct Primary(Mutex<Option<(Binding, Handle)>>);

impl Primary {
    pub fn is_connected(&self) -> bool {
        self.0.lock().is_some()
    }
}

impl Spare for Primary {
    fn label(&self) -> String {
        "the primary".into()
    }

    fn fetch(&self, extent: Extent) -> Result<Option<Bytes>> {
        let Some((owner, runtime)) = self.0.lock().clone() else { return Ok(None) };
        runtime
            .block_on(owner.ask(op::ReadExtents { token: owner.token, feed: None, extents: vec![extent] }))
            .map(Some)
    }
}

/// Dropping it also calls off the copying, which runs on another thread.
struct Connected<'a>(&'a Primary);

impl Drop for Connected<'_> {
    fn drop(&mut self) {
        *self.0.0.lock() = None;
    }
}

impl Peers {
    pub(crate) async fn reach(&self, order: &MirrorConfig) -> Result<Binding> {
        let owner = Binding::find(&self.servers.clone().and(order.primary.clone()), order.owner).await;
        owner.map_err(|error| Error::Unreachable(format!("the primary is out of reach: {error}")))
    }
}

impl Mirror {
    /// It ends well only once the primary has handed everything over.
    pub(super) async fn follow(self: &Arc<Self>, peers: &Peers) -> Result<()> {
        let order = self.assignment.borrow().order.clone();
        let owner = peers.reach(&order).await?;
        let found = owner.address.clone();
        may_block(|| {
            self.repost(|assignment| std::mem::replace(&mut assignment.order.primary, found.clone()) != found)
        })?;
        *self.primary.0.lock() = Some((owner.clone(), Handle::current()));
        let _connected = Connected(&self.primary);
        let ((lead, leads), advanced) = (watch::channel(None), Notify::new());
        tokio::select! {
            Err(error) = self.keep_reporting(&owner, &order, &lead, &advanced) => Err(error),
            received = self.keep_copying(&owner, peers, leads, &advanced) => received,
        }
    }

    async fn keep_reporting(
        &self,
        owner: &Binding,
        order: &MirrorConfig,
        leads: &watch::Sender<Option<(Point, Timestamp)>>,
        advanced: &Notify,
    ) -> Result<Infallible> {
        let mut supplied = Vec::new();
        loop {
            let (volume, sent, sent_at) = (self.volume().ok(), Moment::now(), Timestamp::now());
            let views = volume.as_ref().map_or(Ok(Bytes::new()), |volume| volume.core.unrecorded.take())?;
            let is_serving = volume.as_ref().is_some_and(|volume| !volume.lacks_lease());
            let report = Report { has: self.point(), is_serving, problem: self.problem(), views, supplied };
            let FollowReply { point, lease, wanted } = match owner
                .ask(op::Follow { token: order.owner, mirror: order.mirror.clone(), report })
                .await
            {
                Err(Error::NotFound) => return Err(Error::invalid("the volume no longer names this mirror")),
                lead => lead?,
            };
            if let Some((volume, lease)) = volume.as_ref().zip(lease) {
                volume.core.station.set_lease(Some(sent.after(lease)));
            }
            let caught_up = advanced.notified();
            leads.send_replace(Some((point, sent_at)));
            let read = move |extent| {
                let mut bytes = Vec::new();
                content::read_extent(&volume.as_ref()?.core.store.log, extent, &mut bytes)
                    .ok()
                    .map(|()| bytes.into())
            };
            supplied = Vec::from_iter(wanted.into_iter().map(|extent| (extent, may_block(|| read(extent)))));
            if supplied.is_empty() && (lease.is_none() || self.point() != Some(point)) {
                let _ = timeout(REPORT_PAUSE, caught_up).await;
            }
        }
    }

    async fn keep_copying(
        self: &Arc<Self>,
        owner: &Binding,
        peers: &Peers,
        mut leads: watch::Receiver<Option<(Point, Timestamp)>>,
        advanced: &Notify,
    ) -> Result<()> {
        let mut pause = RETRY_PAUSE;
        while leads.changed().await.is_ok() {
            let Some((aim, as_of)) = *leads.borrow_and_update() else { continue };
            let before = self.point();
            let is_ready = match self.reach_point(owner, aim).await {
                Ok(is_ready) => is_ready,
                Err(error) => {
                    pause = if error.is_fault() { (2 * pause).min(DAMAGE_PAUSE) } else { RETRY_PAUSE };
                    self.note(Some(error));
                    sleep(pause).await;
                    continue;
                }
            };
            pause = RETRY_PAUSE;
            self.note(None);
            *self.current_at.lock() = Some(as_of);
            if self.point() != before {
                advanced.notify_waiters();
            }
            if is_ready {
                return self.receive(owner, peers).await;
            }
        }
        Ok(())
    }

    pub(super) async fn reach_point(self: &Arc<Self>, owner: &Binding, aim: Point) -> Result<bool> {
        let (mirror, owner, runtime) = (Arc::clone(self), owner.clone(), Handle::current());
        off_thread(move || mirror.catch_up(&owner, &runtime, aim)).await
    }
}
