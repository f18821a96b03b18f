//! A session's way to one volume. 9P has no answer that means "try again", so a request waits here
//! for a lock or for the volume, until its client flushes it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use helixfs_net::Allocation;
use helixfs_wire::op::{self, Reply, Request};
use helixfs_wire::{Agent, Caller, Error, Handle, OpenId, Operation, RequestId, Result, VolumeId};
use parking_lot::Mutex;

use super::flush::pause;
use super::losses::LossTracker;
use crate::decision_relay::DecisionRelay;
use crate::limits;

pub struct Channel {
    /// The session's own, so that its opens and locks end with it.
    pub agent: Arc<dyn Agent>,
    volume: VolumeId,
    relay: Arc<DecisionRelay>,
    pub tracker: Mutex<LossTracker>,
    /// The tracker's memory. Locked after `tracker`.
    tracker_memory: Mutex<Allocation>,
    _memory: Allocation,
    /// The first half of each request's id. None is needed while the volume is in this process, where neither
    /// an answer nor a change can be lost without the session.
    prefix: [u8; 8],
    last_request: AtomicU64,
}

impl Channel {
    pub fn new(
        agent: Arc<dyn Agent>,
        volume: VolumeId,
        relay: Arc<DecisionRelay>,
        [_memory, tracker_memory]: [Allocation; 2],
    ) -> Result<Self> {
        let prefix = helixfs_wire::random()?;
        let (tracker, tracker_memory, last_request) =
            (Mutex::default(), tracker_memory.into(), AtomicU64::new(0));
        Ok(Self { agent, volume, relay, tracker, tracker_memory, _memory, prefix, last_request })
    }

    /// Whether the tracker can take more changes. If not, a sync makes room.
    pub fn has_room_for(&self, tracker: &LossTracker) -> bool {
        let objects = tracker.capacity() - tracker.capacity() % limits::UNSYNCED_BATCH;
        !tracker.is_full() && self.tracker_memory.lock().resize(objects * limits::UNSYNCED_ENTRY_BYTES)
    }

    /// Fails as busy or unreachable only when flushed. A caller whose timeout is zero does not wait for a lock.
    pub async fn ask<O: Operation>(&self, caller: &Caller, operation: O) -> Result<O::Output> {
        let request = operation.into_request();
        let numbered = self.next_id(&request).map(|id| Caller { request: Some(id), ..caller.clone() });
        loop {
            let reply = self.agent.call(numbered.as_ref().unwrap_or(caller), request.clone()).await;
            match reply.inspect_err(|error| self.relay.notice(self.volume, error)) {
                Err(Error::Busy(_)) if !caller.timeout.is_zero() && pause().await => {}
                Err(Error::Unreachable(_) | Error::InDoubt(_) | Error::Archived(_)) if pause().await => {}
                reply => return O::answer(reply.inspect(|reply| self.note(reply))?),
            }
        }
    }

    fn next_id(&self, request: &Request) -> Option<RequestId> {
        let prefix = (self.agent.is_remote() && !request.is_read_only()).then_some(self.prefix)?;
        let halves = [prefix, self.last_request.fetch_add(1, Relaxed).to_le_bytes()];
        halves.as_flattened().try_into().ok().map(RequestId)
    }

    fn note(&self, reply: &Reply) {
        if !self.agent.is_remote() {
            return;
        }
        let mut tracker = self.tracker.lock();
        reply.changes().for_each(|change| tracker.changed(change.after.inode, change.stamp));
        match reply {
            Reply::Create((made, change)) => tracker.changed(made.attributes.inode, change.stamp),
            Reply::Open((epoch, None, _)) => tracker.enter(*epoch),
            _ => {}
        }
    }

    /// Makes all changes so far stable, and learns which earlier ones were lost.
    pub async fn sync(&self, caller: &Caller, object: Handle) -> Result<()> {
        let before = self.tracker.lock().latest();
        let (_, epoch) = self.ask(caller, op::Sync { object }).await?;
        self.tracker.lock().synced(before, epoch);
        self.resolve_epoch(caller, object).await
    }

    pub async fn resolve_epoch(&self, caller: &Caller, object: Handle) -> Result<()> {
        loop {
            let Some(epoch) = self.tracker.lock().unresolved_epoch() else { return Ok(()) };
            let last_stable = self.ask(caller, op::GetSurvivor { object, epoch }).await?;
            self.tracker.lock().resolve_epoch(epoch, last_stable);
        }
    }

    /// Never waits for a volume that is down. The opening may outlive the outage and hold locks, so
    /// a task goes on trying. There are no more of those than there were openings.
    pub async fn close(self: &Arc<Self>, caller: &Caller, open: OpenId) {
        if self.agent.ask(caller, op::Close { open }).await.is_ok() || !self.agent.is_remote() {
            return;
        }
        let (channel, caller) = (Arc::downgrade(self), caller.clone());
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(limits::CLOSE_PAUSE).await;
                let agent = Arc::clone(&channel.upgrade()?.agent);
                if !matches!(agent.ask(&caller, op::Close { open }).await, Err(Error::Unreachable(_))) {
                    return Some(());
                }
            }
        });
    }
}
