//! The agent: checks each request against its capability, and carries it out.

mod attributes;
mod files;
mod locking;
mod lookups;
mod names;
mod scope;
mod sharing;
mod xattrs;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use helixfs_protocol::op::{Durability, Reply, Request, WriteEpoch};
use helixfs_protocol::{Agent, Caller, Error, Handle, Pending, Result, Throttle};
use tokio::sync::Semaphore;

use crate::index::Index;
use crate::limits;
use crate::locks::AgentId;
use crate::objects::Inode;
use crate::opens::Opens;
use crate::receipts::Receipts;
use crate::reclaim::Reclaimer;
use crate::seals::Sealer;
use crate::store::{Store, Transaction};
use scope::Scope;

/// What the agents and the background threads of one volume share.
pub struct Core {
    pub store: Store,
    pub sealer: Sealer,
    pub opens: Opens,
    pub receipts: Receipts,
    pub reclaimer: Reclaimer,
    pub write_epoch: WriteEpoch,
    pub refusals: Throttle,
    pub faults: Throttle,
}

pub struct VolumeAgent {
    core: Arc<Core>,
    id: AgentId,
    lock_waiters: Semaphore,
}

impl VolumeAgent {
    pub fn new(core: Arc<Core>) -> Self {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        let id = AgentId(LAST_ID.fetch_add(1, Relaxed));
        Self { core, id, lock_waiters: Semaphore::new(limits::LOCK_WAITERS_PER_AGENT) }
    }

    async fn dispatch(&self, call: Call<'_>, request: Request) -> Result<Reply> {
        match request {
            Request::Attach(op) => lookups::attach(call, &op).map(Reply::Attach),
            Request::Walk(op) => lookups::walk(call, &op).map(Reply::Walk),
            Request::List(op) => lookups::list(call, &op).map(Reply::List),
            Request::ReadLink(op) => lookups::read_link(call, &op).map(Reply::ReadLink),
            Request::GetAttributes(op) => attributes::get(call, &op).map(Reply::GetAttributes),
            Request::SetAttributes(op) => attributes::set(call, op).await.map(Reply::SetAttributes),
            Request::CheckAccess(op) => attributes::check_access(call, &op).map(Reply::CheckAccess),
            Request::GetSpace(op) => attributes::space(call, &op).map(Reply::GetSpace),
            Request::Open(op) => files::open(call, op).await.map(Reply::Open),
            Request::Close(op) => {
                self.core.opens.close(self.id, op.open);
                Ok(Reply::Close(()))
            }
            Request::Read(op) => files::read(call, op).await.map(Reply::Read),
            Request::Write(op) => files::write(call, op).await.map(Reply::Write),
            Request::Sync(op) => files::sync(call, op).await.map(Reply::Sync),
            Request::CopyContent(op) => files::copy(call, op).await.map(Reply::CopyContent),
            Request::Create(op) => names::create(call, op).await.map(Reply::Create),
            Request::CreateUnnamed(op) => names::create_unnamed(call, op).await.map(Reply::CreateUnnamed),
            Request::Link(op) => names::link(call, op).await.map(Reply::Link),
            Request::Remove(op) => names::remove(call, op).await.map(Reply::Remove),
            Request::Rename(op) => names::rename(call, op).await.map(Reply::Rename),
            Request::Lock(op) => locking::lock(call, op, &self.lock_waiters).await.map(Reply::Lock),
            Request::Unlock(op) => locking::unlock(call, &op).map(Reply::Unlock),
            Request::TestLock(op) => locking::test(call, &op).map(Reply::TestLock),
            Request::GetXattr(op) => xattrs::get(call, &op).map(Reply::GetXattr),
            Request::ListXattrs(op) => xattrs::list(call, &op).map(Reply::ListXattrs),
            Request::SetXattr(op) => xattrs::set(call, op).await.map(Reply::SetXattr),
            Request::Share(op) => sharing::share(call, op).await.map(Reply::Share),
            Request::ListGrants(op) => sharing::list(call, &op).map(Reply::ListGrants),
            Request::Revoke(op) => sharing::revoke(call, op).await.map(Reply::Revoke),
        }
    }

    /// A user's ordinary error is not logged. A bad capability and a fault of the volume are.
    fn report(&self, caller: &Caller, error: &Error) {
        let volume = self.core.sealer.volume();
        match error {
            Error::Refused(cause) => {
                if let Some(total) = self.core.refusals.record() {
                    let client = caller.address.map(tracing::field::display);
                    tracing::warn!(%volume, client, %cause, total, "refused a capability");
                }
            }
            Error::Damaged(_) | Error::Disk(_) => {
                if let Some(total) = self.core.faults.record() {
                    tracing::error!(%volume, %error, total, "a request failed");
                }
            }
            _ => {}
        }
    }
}

impl Agent for VolumeAgent {
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply>> {
        Box::pin(async move {
            let call = Call { core: &self.core, agent: self.id, caller };
            self.dispatch(call, request).await.inspect_err(|error| self.report(caller, error))
        })
    }
}

impl Drop for VolumeAgent {
    fn drop(&mut self) {
        self.core.opens.close_agent(self.id);
    }
}

/// One request on its way through the volume.
#[derive(Clone, Copy)]
struct Call<'a> {
    core: &'a Core,
    agent: AgentId,
    caller: &'a Caller,
}

/// How much a change adds. One that adds nothing goes ahead on a full disk.
#[derive(Clone, Copy)]
enum Growth {
    None,
    Bytes(usize),
}

impl Growth {
    /// A few records.
    const SMALL: Self = Self::Bytes(0);
}

impl<'a> Call<'a> {
    fn read<T>(
        self,
        handle: &Handle,
        look: impl FnOnce(&Index, &Scope<'a>, Inode) -> Result<T>,
    ) -> Result<T> {
        self.core.store.read(|index| {
            let (scope, inode) = Scope::of_handle(self, index, handle)?;
            look(index, &scope, inode)
        })
    }

    /// Checks the capability and makes the change in one transaction, so nothing can come between.
    async fn change<T>(
        self,
        handle: &Handle,
        growth: Growth,
        durability: Durability,
        work: impl FnOnce(&mut Transaction<'_>, &Scope<'a>, Inode) -> Result<T>,
    ) -> Result<T> {
        let enter = |index: &Index| Scope::of_handle(self, index, handle);
        self.transact(enter, growth, durability, |transaction, (scope, inode)| {
            work(transaction, &scope, inode)
        })
        .await
    }

    /// `enter` checks the capability, and gives what `work` starts from.
    async fn transact<S, T>(
        self,
        enter: impl Fn(&Index) -> Result<S>,
        growth: Growth,
        durability: Durability,
        work: impl FnOnce(&mut Transaction<'_>, S) -> Result<T>,
    ) -> Result<T> {
        let store = &self.core.store;
        let lacks_room = || matches!(growth, Growth::Bytes(bytes) if store.log.free_bytes() <= bytes as u64);
        if lacks_room() {
            store.read(|index| enter(index).map(drop))?;
            self.core.reclaimer.make_room().await;
        }
        store.ready().await;
        let outcome = store.change(|transaction| {
            let entered = enter(transaction)?;
            // Only under the lock is this final, as others may have waited for the same room.
            if lacks_room() { Err(Error::NoSpace) } else { work(transaction, entered) }
        })?;
        if durability == Durability::Stable {
            store.log.synced().await?;
        }
        Ok(outcome)
    }

    /// Whether this request was carried out before a restart, and must not be again.
    fn is_repeat(self, transaction: &mut Transaction<'_>) -> Result<bool> {
        self.core.receipts.check_in(transaction, self.caller.request)
    }
}
