//! One request on its way through the volume.

use std::sync::Arc;

use helixfs_store::format::{Address, Located, LockState, Route};
use helixfs_store::space::Need;
use helixfs_store::{Index, Transaction};
use helixfs_wire::op::{Durability, Step};
use helixfs_wire::{Caller, Claim, Error, GrantId, Location, ObjectId, OpenId, Result, ViewId};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::access::{Event, Lineage, Sealer, View, grants, views};
use crate::agent::Core;
use crate::fs::Subject;
use crate::open_state::{AgentId, Hold, Instances, Opens, Ticket};

/// A smaller change waits for its turn after it is made, which saves checking its capability twice.
const LARGE_CHANGE: u64 = 16 << 10;

#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub core: &'a Arc<Core>,
    pub agent: AgentId,
    pub caller: &'a Caller,
    pub context: &'a RequestContext<'a>,
}

/// What a request gathers over its attempts. Dropping it gives up its place in a queue.
pub struct RequestContext<'a> {
    core: &'a Core,
    waiters: &'a Semaphore,
    notes: Mutex<Notes>,
}

#[derive(Default)]
struct Notes {
    presented: Option<GrantId>,
    /// The top share of the grant that it has shown to hold.
    share: Option<GrantId>,
    is_waiting: bool,
    /// How far the log must be stable before what it has read may be shown.
    seen_until: Option<Address>,
    /// The object or name at which the request met damage.
    blamed: Option<Subject>,
    ticket: Option<Ticket>,
    /// Views that its reply has handles of, and that have no record yet.
    new_views: Vec<(ViewId, Route)>,
    /// To be audited if the running transaction commits.
    events: Vec<Event>,
    /// Openings whose hold on their object changes if it commits.
    holds: Vec<(ViewId, Located, Hold)>,
    /// Files whose byte-range locks end if it commits.
    replaced: Vec<Located>,
    /// The holders of locks and openings that were in the way of its latest attempt.
    rivals: Vec<(AgentId, Located)>,
    /// The grants whose quotas have refused its latest attempt.
    over_quota: Option<Box<Lineage>>,
    /// The instances that it commits, whose locks are not in its way.
    own_instances: Vec<OpenId>,
    /// What it has opened or locked under a client lease.
    taken: Option<(Located, Option<LockState>)>,
}

impl<'a> RequestContext<'a> {
    pub fn new(core: &'a Core, waiters: &'a Semaphore) -> Self {
        Self { core, waiters, notes: Mutex::default() }
    }
}

impl Drop for RequestContext<'_> {
    fn drop(&mut self) {
        self.notes.get_mut().ticket.inspect(|ticket| self.core.open.instances().dequeue(*ticket));
    }
}

/// How much a change adds, which decides whether it goes ahead on a full disk and past a quota.
#[derive(Clone, Copy)]
pub enum Growth {
    /// It always goes ahead. It frees space, or what it adds has a small bound.
    None,
    /// It writes so many bytes, and may replace as much. It is judged by its result.
    Net(usize),
    Bytes(usize),
}

impl Growth {
    /// A few records.
    pub const SMALL: Self = Self::Bytes(0);
    /// It adds nothing, unless a snapshot or a fork keeps what it removes or replaces.
    pub const IN_PLACE: Self = Self::Net(0);

    pub fn counts_in_quotas(self) -> bool {
        self.need() != Need::Release
    }

    fn bytes(self) -> u64 {
        if let Self::Net(bytes) | Self::Bytes(bytes) = self { bytes as u64 } else { 0 }
    }

    fn need(self) -> Need {
        match self {
            Self::None | Self::Net(0) => Need::Release,
            Self::Net(bytes) | Self::Bytes(bytes) => Need::Write(bytes as u64),
        }
    }
}

impl<'a> Call<'a> {
    pub fn sealer(self) -> &'a Sealer {
        self.core.authority.sealer()
    }

    pub fn opens(self) -> &'a Opens {
        self.core.open.opens()
    }

    pub fn instances(self) -> &'a Instances {
        self.core.open.instances()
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
        let (space, need) = (&store.log.space, growth.need());
        if matches!(need, Need::Write(1..)) && self.core.tier.is_over_limit(store) {
            Box::pin(self.core.tier.await_room(store)).await;
        }
        let (is_queued, is_large) = (self.core.queue.is_in_force(&store.log), growth.bytes() >= LARGE_CHANGE);
        if is_queued && is_large {
            store.read(|index| enter(index).map(drop))?;
            Box::pin(self.await_turn(growth)).await;
        }
        store.ready().await?;
        while !space.has_room(need) {
            store.read(|index| enter(index).map(drop))?;
            if !Box::pin(self.core.maintenance.reclaimer().make_room(space, need)).await {
                break;
            }
            store.ready().await?;
        }
        let fits = || {
            let is_kept = !matches!(growth, Growth::Bytes(bytes) if !space.can_keep(bytes as u64));
            is_kept && space.has_last_room(need)
        };
        let outcome = store.change(|transaction| {
            let (entered, revocations) = (enter(transaction)?, transaction.totals.revocations);
            transaction.totals.stamp.sequence = transaction.totals.stamp.sequence.saturating_add(1);
            // Only this check under the lock is final, as other requests may have waited for the same room.
            let outcome = if fits() { work(transaction, entered) } else { Err(Error::NoSpace) };
            let (holds, replaced) = {
                let Notes { holds, replaced, .. } = &mut *self.context.notes.lock();
                (std::mem::take(holds), std::mem::take(replaced))
            };
            let outcome = outcome?;
            holds.into_iter().for_each(|(view, object, hold)| self.opens().set_hold(view, object, hold));
            replaced.into_iter().try_for_each(|file| self.core.open.break_byte_locks(transaction, file))?;
            let has_revoked = transaction.totals.revocations != revocations;
            let must_be_stable = match durability {
                Durability::Soon => false,
                Durability::StableUnlessScratch => has_revoked || !self.core.status.is_scratch(),
                _ => true,
            };
            self.core.replication.unstable().filter(|_| must_be_stable).inspect(|it| it.note(transaction));
            self.core.open.announce(store, transaction);
            Ok((outcome, has_revoked, must_be_stable))
        });
        let events = std::mem::take(&mut self.context.notes.lock().events);
        let (outcome, has_revoked, must_be_stable) = outcome?;
        self.share().inspect(|share| self.core.queue.note_change(&store.log, *share));
        events.into_iter().for_each(|event| self.core.authority.audit().record(self.caller, event));
        if has_revoked {
            Box::pin(self.finish_revocation()).await;
        }
        if is_queued && !is_large {
            Box::pin(self.await_turn(growth)).await;
        }
        if must_be_stable {
            self.core.queue.synced(&store.log).await?;
        }
        Ok(outcome)
    }

    async fn finish_revocation(self) {
        let store = &self.core.store;
        // The grants have ended already, so after a failure their records can wait for the background work.
        while store.log.space.has_room(Need::Release) && store.change(grants::remove_revoked) == Ok(true) {
            tokio::task::yield_now().await;
            if store.ready().await.is_err() {
                break;
            }
        }
        self.core.replication.secure_revocation(store).await;
    }

    async fn await_turn(self, growth: Growth) {
        if let Some(share) = self.share() {
            self.core.queue.admit(&self.core.store.log, share, growth.bytes()).await;
        }
    }

    /// Whether this request was carried out before a restart, and must not be again.
    pub fn is_repeat(self, transaction: &mut Transaction<'_>) -> Result<bool> {
        self.core.commits.is_repeat(transaction, self.caller.request)
    }

    pub fn note_seen(self, object: ObjectId) {
        let until = self.core.replication.unstable().map(|unstable| unstable.stable_at(object));
        if until > Some(self.core.store.log.stable()) {
            let seen_until = &mut self.context.notes.lock().seen_until;
            *seen_until = until.max(*seen_until);
        }
    }

    /// Whether it has read a change that a failover could still take back, though its maker waits for it to be stable.
    pub fn has_seen_unstable(self) -> bool {
        self.core.replication.unstable().is_some()
            && self.context.notes.lock().seen_until > Some(self.core.store.log.stable())
    }

    /// Audits an event if the running transaction commits.
    pub fn audit(self, event: Event) {
        self.context.notes.lock().events.push(event);
    }

    /// Changes an opening's hold if the running transaction commits.
    pub fn note_hold(self, view: ViewId, object: Located, hold: Hold) {
        self.context.notes.lock().holds.push((view, object, hold));
    }

    /// Ends a file's byte-range locks if the running transaction commits. Their holders would go on from what they
    /// have read, and mix that into the new content.
    pub fn note_replaced(self, file: Located) {
        let opens = self.opens();
        if opens.is_locked(file) || opens.grace.awaits_others(file, self.agent, LockState::Locks) {
            self.context.notes.lock().replaced.push(file);
        }
    }

    /// Notes who is in the request's way in a file. Those whose leases have expired lose it, and the request runs again.
    pub fn note_rivals(self, file: Located, agents: impl IntoIterator<Item = AgentId>) {
        self.context.notes.lock().rivals.extend(agents.into_iter().map(|agent| (agent, file)));
    }

    pub fn note_over_quota(self, lineage: Lineage) {
        self.context.notes.lock().over_quota = Some(Box::new(lineage));
    }

    pub fn take_over_quota(self) -> Option<Box<Lineage>> {
        self.context.notes.lock().over_quota.take()
    }

    pub fn take_rivals(self) -> Vec<(AgentId, Located)> {
        std::mem::take(&mut self.context.notes.lock().rivals)
    }

    /// Takes back what a transaction has done so far, and what was to follow from it.
    pub fn roll_back(self, transaction: &mut Transaction<'_>) {
        transaction.roll_back();
        let Notes { events, holds, replaced, .. } = &mut *self.context.notes.lock();
        events.clear();
        holds.clear();
        replaced.clear();
    }

    /// Whether the request takes back what an earlier run of its client had.
    pub fn reclaims(self) -> bool {
        self.caller.client_record.is_some_and(|client| client.reclaims)
    }

    pub fn note_taken(self, file: Located, lock_state: Option<LockState>) {
        if self.caller.client_record.is_some() {
            self.context.notes.lock().taken = Some((file, lock_state));
        }
    }

    pub fn taken(self) -> Option<(Located, Option<LockState>)> {
        self.context.notes.lock().taken
    }

    pub fn own_instances(self, steps: &[Step]) {
        let own =
            steps.iter().filter_map(|step| if let Step::Instance(open) = step { Some(*open) } else { None });
        self.context.notes.lock().own_instances = own.collect();
    }

    pub fn is_own_instance(self, open: OpenId) -> bool {
        self.context.notes.lock().own_instances.contains(&open)
    }

    /// If the outcome is damage, notes where it lies, unless a more exact place has been noted.
    pub fn blame<T>(self, outcome: Result<T>, subject: impl FnOnce() -> Subject) -> Result<T> {
        if outcome.as_ref().is_err_and(Error::is_fault) {
            self.context.notes.lock().blamed.get_or_insert_with(subject);
        }
        outcome
    }

    pub fn forget_blame(self) {
        self.context.notes.lock().blamed = None;
    }

    pub fn blamed_location(self) -> Location {
        let blamed = self.context.notes.lock().blamed.clone();
        blamed
            .and_then(|subject| self.core.store.read(|index| Ok(subject.locate(index))).ok())
            .unwrap_or_default()
    }

    /// Says which grant the request claims to hold, for the record of a refusal.
    pub fn present(self, grant: Option<GrantId>) {
        self.context.notes.lock().presented = grant;
    }

    pub fn note_share(self, share: GrantId) {
        self.context.notes.lock().share = Some(share);
    }

    fn share(self) -> Option<GrantId> {
        self.context.notes.lock().share
    }

    pub fn presented(self) -> Option<GrantId> {
        self.context.notes.lock().presented
    }

    /// Takes a place among the agent's waiting requests, if there is one and the caller's timeout allows a wait.
    pub fn start_waiting(self) -> Option<SemaphorePermit<'a>> {
        let place = self.context.waiters.try_acquire().ok().filter(|_| !self.caller.timeout.is_zero())?;
        self.context.notes.lock().is_waiting = true;
        Some(place)
    }

    pub fn is_waiting(self) -> bool {
        self.context.notes.lock().is_waiting
    }

    pub fn ticket(self) -> Option<Ticket> {
        self.context.notes.lock().ticket
    }

    /// Takes a place in an object's queue, if the request waits and has none.
    pub fn queue(self, object: Located, open: OpenId, claim: &Claim) -> Result<()> {
        let mut notes = self.context.notes.lock();
        if notes.is_waiting && notes.ticket.is_none() {
            notes.ticket = Some(self.instances().enqueue(object, (self.agent, open), claim.clone())?);
        }
        Ok(())
    }

    pub fn note_new_view(self, view: &View) {
        self.context.notes.lock().new_views.push((view.id, view.route.clone()));
    }

    pub fn has_new_views(self) -> bool {
        !self.context.notes.lock().new_views.is_empty()
    }

    /// Handles must outlive a crash, so their views are stable before they are given out.
    pub async fn record_views(self) -> Result<()> {
        let new = std::mem::take(&mut self.context.notes.lock().new_views);
        if self.core.replication.role().is_mirror() {
            return self.core.replication.pending_views().await_records(&self.core.store, new).await;
        }
        self.transact(
            |_| Ok(()),
            Growth::None,
            Durability::Stable,
            |transaction, ()| {
                // Reading must work on a full disk, but must not use up what a revocation needs.
                if !transaction.log.space.has_room(Need::Release) {
                    return Err(Error::NoSpace);
                }
                new.iter().try_for_each(|(id, route)| views::record(transaction, *id, route))
            },
        )
        .await
    }
}
