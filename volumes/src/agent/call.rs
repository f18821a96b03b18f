//! One request on its way through the volume.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use helixfs_store::Transaction;
use helixfs_store::format::{Located, LockState, Route};
use helixfs_store::index::Index;
use helixfs_wire::op::{Durability, Step};
use helixfs_wire::{Caller, Claim, Error, GrantId, Handle, Location, OpenId, Result, Token, ViewId};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Core;
use super::scope::Scope;
use crate::directories::sites::Subject;
use crate::grants::audit::Event;
use crate::grants::views::{self, View};
use crate::objects::Inode;
use crate::opens::Hold;
use crate::opens::instances::Ticket;
use crate::opens::locks::AgentId;

#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub core: &'a Arc<Core>,
    pub agent: AgentId,
    pub caller: &'a Caller,
    pub errand: &'a Errand<'a>,
}

/// What a request gathers over its attempts. Dropping it gives up its place in a queue.
pub struct Errand<'a> {
    core: &'a Core,
    waiters: &'a Semaphore,
    notes: Mutex<Notes>,
}

#[derive(Default)]
struct Notes {
    presented: Option<GrantId>,
    is_waiting: bool,
    /// What it was at when it met damage.
    blamed: Option<Subject>,
    ticket: Option<Ticket>,
    /// Views that its reply has handles of, and that have no record yet.
    new_views: Vec<(ViewId, Route)>,
    /// To be audited if the running transaction commits.
    events: Vec<Event>,
    /// Openings whose hold on their object changes if it commits.
    holds: Vec<(ViewId, Located, Hold)>,
    /// The instances that it commits, whose locks are not in its way.
    own_instances: Vec<OpenId>,
    /// What it has opened or locked for a tenant.
    taken: Option<(Located, Option<LockState>)>,
}

impl<'a> Errand<'a> {
    pub fn new(core: &'a Core, waiters: &'a Semaphore) -> Self {
        Self { core, waiters, notes: Mutex::default() }
    }
}

impl Drop for Errand<'_> {
    fn drop(&mut self) {
        self.notes.get_mut().ticket.inspect(|ticket| self.core.instances.dequeue(*ticket));
    }
}

/// How much a change adds. One that adds nothing goes ahead on a full disk, and past a quota.
#[derive(Clone, Copy)]
pub enum Growth {
    None,
    Bytes(usize),
}

impl Growth {
    /// A few records.
    pub const SMALL: Self = Self::Bytes(0);
}

impl<'a> Call<'a> {
    pub fn read<T>(
        self,
        handle: &Handle,
        look: impl FnOnce(&Index<'_>, &Scope<'a>, Inode) -> Result<T>,
    ) -> Result<T> {
        self.core.store.read(|index| {
            let (scope, inode) = Scope::of_handle(self, index, handle)?;
            let subject = Subject::object(inode.tree, inode.id);
            self.blame(look(&index.of(scope.view.tree()), &scope, inode), || subject)
        })
    }

    pub fn read_by_token<T>(
        self,
        token: &Token,
        look: impl FnOnce(&Index<'_>, Scope<'a>) -> Result<T>,
    ) -> Result<T> {
        self.core.store.read(|index| {
            let scope = Scope::of_token(self, index, token)?;
            look(&index.of(scope.view.tree()), scope)
        })
    }

    /// Checks the capability and makes the change in one transaction, so nothing can come between.
    pub async fn change<T>(
        self,
        handle: &Handle,
        growth: Growth,
        durability: Durability,
        work: impl FnOnce(&mut Transaction<'_>, &Scope<'a>, Inode) -> Result<T>,
    ) -> Result<T> {
        let enter = |index: &Index<'_>| Scope::of_handle(self, index, handle);
        self.transact(enter, growth, durability, |transaction, (scope, inode)| {
            let subject = Subject::object(inode.tree, inode.id);
            let outcome =
                scope.make_change(transaction, growth, |transaction, scope| work(transaction, scope, inode));
            self.blame(outcome, || subject)
        })
        .await
    }

    /// A change to grants or users, which is always stable.
    pub async fn change_by_token<T>(
        self,
        token: &Token,
        growth: Growth,
        work: impl FnOnce(&mut Transaction<'_>, Scope<'a>) -> Result<T>,
    ) -> Result<T> {
        self.transact(|index| Scope::of_token(self, index, token), growth, Durability::Stable, work).await
    }

    /// `enter` checks the capability, and gives what `work` starts from.
    pub async fn transact<S, T>(
        self,
        enter: impl Fn(&Index<'_>) -> Result<S>,
        growth: Growth,
        durability: Durability,
        work: impl FnOnce(&mut Transaction<'_>, S) -> Result<T>,
    ) -> Result<T> {
        let store = &self.core.store;
        if let Err(refusal) = store.check_changeable() {
            return store.read(|index| enter(index).map(drop)).and(Err(refusal));
        }
        let lacks_room = || matches!(growth, Growth::Bytes(bytes) if store.log.free_bytes() <= bytes as u64);
        if matches!(growth, Growth::Bytes(1..)) && self.core.tier.is_crowded(store) {
            Box::pin(self.core.tier.await_room(store)).await;
        }
        if lacks_room() {
            store.read(|index| enter(index).map(drop))?;
            self.core.reclaimer.make_room().await;
        }
        store.ready().await;
        let outcome = store.change(|transaction| {
            let (entered, revocations) = (enter(transaction)?, transaction.totals.revocations);
            transaction.totals.stamp.sequence = transaction.totals.stamp.sequence.saturating_add(1);
            // Only under the lock is this final, as others may have waited for the same room.
            let outcome = if lacks_room() { Err(Error::NoSpace) } else { work(transaction, entered) };
            for (view, object, hold) in self.errand.notes.lock().holds.drain(..).filter(|_| outcome.is_ok()) {
                self.core.opens.set_hold(view, object, hold);
            }
            Ok((outcome?, transaction.totals.revocations != revocations))
        });
        let events = std::mem::take(&mut self.errand.notes.lock().events);
        let (outcome, has_revoked) = outcome?;
        events.into_iter().for_each(|event| self.core.audit.record(self.caller, event));
        if has_revoked {
            Box::pin(self.secure_revocation()).await;
        }
        let must_be_stable = match durability {
            Durability::Soon => false,
            Durability::StableUnlessScratch => has_revoked || !self.core.is_scratch.load(Relaxed),
            _ => true,
        };
        if must_be_stable {
            store.log.synced().await?;
        }
        Ok(outcome)
    }

    async fn secure_revocation(self) {
        let Core { store, followers, .. } = &**self.core;
        let at = store.log.committed();
        followers.note_revocation(at);
        // The log has one copy of it. In the index it is an absence, which no damage can undo.
        store.checkpointed().await;
        followers.await_word(at).await;
    }

    /// Whether this request was carried out before a restart, and must not be again.
    pub fn is_repeat(self, transaction: &mut Transaction<'_>) -> Result<bool> {
        self.core.receipts.check_in(transaction, self.caller.request)
    }

    /// From within a transaction.
    pub fn audit(self, event: Event) {
        self.errand.notes.lock().events.push(event);
    }

    /// From within a transaction.
    pub fn note_hold(self, view: ViewId, object: Located, hold: Hold) {
        self.errand.notes.lock().holds.push((view, object, hold));
    }

    /// Takes back what a transaction has done so far, and what was to follow from it.
    pub fn roll_back(self, transaction: &mut Transaction<'_>) {
        transaction.roll_back();
        let Notes { events, holds, .. } = &mut *self.errand.notes.lock();
        events.clear();
        holds.clear();
    }

    /// Whether it takes back what an earlier run of its tenant had.
    pub fn reclaims(self) -> bool {
        self.caller.tenant.is_some_and(|tenant| tenant.reclaims)
    }

    pub fn note_taken(self, file: Located, lock_state: Option<LockState>) {
        if self.caller.tenant.is_some() {
            self.errand.notes.lock().taken = Some((file, lock_state));
        }
    }

    pub fn taken(self) -> Option<(Located, Option<LockState>)> {
        self.errand.notes.lock().taken
    }

    pub fn own_instances(self, steps: &[Step]) {
        let own =
            steps.iter().filter_map(|step| if let Step::Instance(open) = step { Some(*open) } else { None });
        self.errand.notes.lock().own_instances = own.collect();
    }

    pub fn is_own_instance(self, open: OpenId) -> bool {
        self.errand.notes.lock().own_instances.contains(&open)
    }

    /// Notes what an outcome's damage is to, unless something nearer to it has been blamed.
    pub fn blame<T>(self, outcome: Result<T>, subject: impl FnOnce() -> Subject) -> Result<T> {
        if outcome.as_ref().is_err_and(Error::is_fault) {
            self.errand.notes.lock().blamed.get_or_insert_with(subject);
        }
        outcome
    }

    pub fn forget_blame(self) {
        self.errand.notes.lock().blamed = None;
    }

    /// Of what has been blamed.
    pub fn site(self) -> Location {
        let blamed = self.errand.notes.lock().blamed.clone();
        blamed
            .and_then(|subject| self.core.store.read(|index| Ok(subject.site(index))).ok())
            .unwrap_or_default()
    }

    /// Says which grant the request claims to hold, for the record of a refusal.
    pub fn present(self, grant: Option<GrantId>) {
        self.errand.notes.lock().presented = grant;
    }

    pub fn presented(self) -> Option<GrantId> {
        self.errand.notes.lock().presented
    }

    /// A place among the agent's waiting requests, if there is one and the caller has patience.
    pub fn start_waiting(self) -> Option<SemaphorePermit<'a>> {
        let place = self.errand.waiters.try_acquire().ok().filter(|_| !self.caller.timeout.is_zero())?;
        self.errand.notes.lock().is_waiting = true;
        Some(place)
    }

    pub fn is_waiting(self) -> bool {
        self.errand.notes.lock().is_waiting
    }

    pub fn ticket(self) -> Option<Ticket> {
        self.errand.notes.lock().ticket
    }

    /// Takes a place in an object's queue, if the request waits and has none.
    pub fn queue(self, object: Located, open: OpenId, claim: &Claim) -> Result<()> {
        let mut notes = self.errand.notes.lock();
        if notes.is_waiting && notes.ticket.is_none() {
            notes.ticket = Some(self.core.instances.enqueue(object, (self.agent, open), claim.clone())?);
        }
        Ok(())
    }

    pub fn note_new_view(self, view: &View) {
        self.errand.notes.lock().new_views.push((view.id, view.route.clone()));
    }

    pub fn has_new_views(self) -> bool {
        !self.errand.notes.lock().new_views.is_empty()
    }

    /// Handles must outlive a crash, so their views are stable before they are given out.
    pub async fn record_views(self) -> Result<()> {
        let new = std::mem::take(&mut self.errand.notes.lock().new_views);
        if self.core.station.is_mirror {
            return self.core.unrecorded.await_records(&self.core.store, new).await;
        }
        self.transact(
            |_| Ok(()),
            Growth::None,
            Durability::Stable,
            |transaction, ()| new.iter().try_for_each(|(id, route)| views::record(transaction, *id, route)),
        )
        .await
    }
}
