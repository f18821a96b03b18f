//! A session's way to one volume. 9P has no answer that means "try again", so a request waits here
//! for a lock or for the volume, until its client flushes it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use helixfs_net::Allocation;
use helixfs_wire::op::{self, Reply, Request};
use helixfs_wire::{Agent, Caller, Error, Handle, OpenId, Operation, RequestId, Result, VolumeId};
use parking_lot::Mutex;

use super::ledger::Ledger;
use super::pause;
use crate::courier::Courier;
use crate::limits;

pub struct Channel {
    /// The session's own, so that its opens and locks end with it.
    pub agent: Arc<dyn Agent>,
    volume: VolumeId,
    courier: Arc<Courier>,
    pub ledger: Mutex<Ledger>,
    /// Taken after the ledger, for which it is.
    ledger_room: Mutex<Allocation>,
    _room: Allocation,
    /// The first half of each request's id. None is needed while the volume is in this process, where neither
    /// an answer nor a change can be lost without the session.
    prefix: [u8; 8],
    last_request: AtomicU64,
}

impl Channel {
    pub fn new(
        agent: Arc<dyn Agent>,
        volume: VolumeId,
        courier: Arc<Courier>,
        [_room, ledger_room]: [Allocation; 2],
    ) -> Result<Self> {
        let prefix = helixfs_wire::random()?;
        let (ledger, ledger_room, last_request) = (Mutex::default(), ledger_room.into(), AtomicU64::new(0));
        Ok(Self { agent, volume, courier, ledger, ledger_room, _room, prefix, last_request })
    }

    /// If not, a sync makes room.
    pub fn has_room_for(&self, ledger: &Ledger) -> bool {
        let objects = ledger.capacity() - ledger.capacity() % limits::LEDGER_BATCH;
        !ledger.is_full() && self.ledger_room.lock().resize(objects * limits::LEDGER_ENTRY_BYTES)
    }

    /// It fails as busy or unreachable only when flushed. A caller without patience is not kept
    /// waiting for a lock.
    pub async fn ask<O: Operation>(&self, caller: &Caller, operation: O) -> Result<O::Output> {
        let request = operation.into_request();
        let numbered = self.next_id(&request).map(|id| Caller { request: Some(id), ..caller.clone() });
        loop {
            let reply = self.agent.call(numbered.as_ref().unwrap_or(caller), request.clone()).await;
            match reply.inspect_err(|error| self.courier.notice(self.volume, error)) {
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
        let mut ledger = self.ledger.lock();
        reply.changes().for_each(|change| ledger.changed(change.after.inode, change.stamp));
        match reply {
            Reply::Create((made, change)) => ledger.changed(made.attributes.inode, change.stamp),
            Reply::Open((epoch, None, _)) => ledger.enter(*epoch),
            _ => {}
        }
    }

    /// Makes all changes so far stable, and learns which earlier ones were lost.
    pub async fn sync(&self, caller: &Caller, object: Handle) -> Result<()> {
        let before = self.ledger.lock().latest();
        let (_, epoch) = self.ask(caller, op::Sync { object }).await?;
        self.ledger.lock().synced(before, epoch);
        self.settle(caller, object).await
    }

    pub async fn settle(&self, caller: &Caller, object: Handle) -> Result<()> {
        loop {
            let Some(epoch) = self.ledger.lock().unsettled() else { return Ok(()) };
            let survivor = self.ask(caller, op::GetSurvivor { object, epoch }).await?;
            self.ledger.lock().settle(epoch, survivor);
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
