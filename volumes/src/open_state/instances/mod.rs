//! The instances that are open, and the opens that wait. None of it survives a restart.
//!
//! Whether a mode may be granted is decided under the store's lock, which also orders it against the
//! requests that run outside instances.

mod entries;
mod instance;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use entries::Entries;
pub use entries::Staged;
use foldhash::HashMap;
use helixfs_net::{Allocation, FairShare};
use helixfs_store::format::Located;
use helixfs_wire::{Claim, Error, GrantId, Mode, Name, ObjectId, OpenId, Result};
pub use instance::Instance;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use super::locks::AgentId;
use crate::limits;

pub struct Instances {
    /// Taken after the store's lock, and never held while reading the index.
    tables: Mutex<Tables>,
    /// Instances that hold their lock. While there are none, other requests need not take `tables`.
    holding: AtomicUsize,
    /// Notified whenever a request that waits may have come nearer its turn.
    pub freed: Notify,
    /// One permit for each entry that the instances of directories keep in memory.
    pub entry_room: Arc<Semaphore>,
    capacity: FairShare<GrantId>,
}

#[derive(Default)]
struct Tables {
    by_object: HashMap<Located, Claims>,
    /// By their private version, and by each object made in one.
    by_private: HashMap<ObjectId, Arc<Instance>>,
    /// One that has ended stays here until it is closed, so that its holder can learn why.
    by_open: BTreeMap<(AgentId, OpenId), Arc<Instance>>,
    /// The opens that wait, so that closing one can call it off.
    queued: HashMap<(AgentId, OpenId), Ticket>,
    last_ticket: u64,
}

#[derive(Default)]
struct Claims {
    held: Vec<Arc<Instance>>,
    /// Oldest first.
    queue: Vec<(Ticket, Claim)>,
}

/// A place in the queue for an object.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Ticket {
    object: Located,
    open: (AgentId, OpenId),
    number: u64,
}

impl Claims {
    fn in_the_way(&self, mode: Mode) -> impl Iterator<Item = &Arc<Instance>> {
        self.held.iter().filter(move |held| !mode.may_join(held.claim.mode))
    }

    /// The latest open to have started waiting for `held`.
    fn kept_out_by(&self, held: &Instance) -> Option<Claim> {
        let mut waiting = self.queue.iter().map(|(_, waiting)| waiting);
        waiting.rfind(|waiting| !waiting.mode.may_join(held.claim.mode)).cloned()
    }
}

fn busy(claim: &Claim) -> Error {
    Error::Busy(Box::new(claim.clone()))
}

fn all_of(agent: AgentId) -> std::ops::RangeInclusive<(AgentId, OpenId)> {
    (agent, OpenId(0))..=(agent, OpenId(u64::MAX))
}

impl Default for Instances {
    fn default() -> Self {
        Self {
            tables: Mutex::default(),
            holding: AtomicUsize::new(0),
            freed: Notify::new(),
            entry_room: Arc::new(Semaphore::new(limits::PRIVATE_ENTRIES)),
            capacity: FairShare::new(limits::INSTANCES),
        }
    }
}

impl Instances {
    /// Whether a request outside an instance may act as if in `mode` for a moment. An agent may always read what it has
    /// locked itself, and change it where `is_own` says so. The holders in the way are told of `waiter`.
    pub fn admit(
        &self,
        object: Located,
        mode: Mode,
        agent: AgentId,
        is_own: impl Fn(OpenId) -> bool,
        waiter: impl Fn() -> Option<Claim>,
    ) -> Result<()> {
        if self.holding.load(SeqCst) == 0 {
            return Ok(());
        }
        let tables = self.tables.lock();
        let held = tables.by_object.get(&object).into_iter().flat_map(|claims| claims.in_the_way(mode));
        let held = held.filter(|held| held.agent != agent || (mode.writes() && !is_own(held.open)));
        let tell = |held: &&Arc<Instance>| waiter().into_iter().for_each(|it| held.set_wanted_by(Some(it)));
        held.inspect(tell).last().map_or(Ok(()), |held| Err(busy(&held.claim)))
    }

    /// Whether `claim` may be granted now. It never overtakes an open that it would then keep waiting.
    pub fn admit_open(&self, object: Located, claim: &Claim, ticket: Option<Ticket>) -> Result<()> {
        let tables = self.tables.lock();
        let Some(claims) = tables.by_object.get(&object) else { return Ok(()) };
        if let Some(held) = claims.in_the_way(claim.mode).next() {
            return Err(busy(&held.claim));
        }
        let mut earlier = claims.queue.iter().take_while(|(queued, _)| Some(*queued) != ticket);
        earlier.find(|(_, waiting)| !waiting.mode.may_join(claim.mode)).map_or(Ok(()), |(_, w)| Err(busy(w)))
    }

    pub fn enqueue(&self, object: Located, open: (AgentId, OpenId), claim: Claim) -> Result<Ticket> {
        let Tables { by_object, queued, last_ticket, .. } = &mut *self.tables.lock();
        let claims = by_object.entry(object).or_default();
        if claims.queue.len() >= limits::WAITERS_PER_OBJECT {
            return Err(Error::too_many("opens that wait for it"));
        }
        *last_ticket += 1;
        let (ticket, claim) =
            (Ticket { object, open, number: *last_ticket }, Claim { waiting: true, ..claim });
        claims.in_the_way(claim.mode).for_each(|held| held.set_wanted_by(Some(claim.clone())));
        claims.queue.push((ticket, claim));
        queued.insert(open, ticket);
        Ok(ticket)
    }

    /// Fails if the open has been closed while it waited.
    pub fn require_queued(&self, ticket: Ticket) -> Result<()> {
        if self.tables.lock().queued.get(&ticket.open) == Some(&ticket) { Ok(()) } else { Err(Error::Lapsed) }
    }

    pub fn dequeue(&self, ticket: Ticket) {
        let mut tables = self.tables.lock();
        if tables.queued.get(&ticket.open) == Some(&ticket) {
            tables.queued.remove(&ticket.open);
        }
        tables.withdraw(ticket.object, |claims| {
            let left = claims.queue.extract_if(.., |(queued, _)| *queued == ticket).next();
            for held in left.iter().flat_map(|(_, left)| claims.in_the_way(left.mode)) {
                held.set_wanted_by(claims.kept_out_by(held));
            }
        });
        drop(tables);
        self.freed.notify_waiters();
    }

    /// Takes one of the instances that a share may have, for an opening that is not yet in use.
    pub fn allocate(&self, agent: AgentId, open: OpenId, share: GrantId) -> Result<Allocation> {
        let by_open = &self.tables.lock().by_open;
        if by_open.contains_key(&(agent, open)) {
            return Err(Error::invalid("that opening is already in use"));
        }
        let has_room = by_open.range(all_of(agent)).count() < limits::INSTANCES_PER_AGENT;
        self.capacity.take(share).filter(|_| has_room).ok_or_else(|| Error::too_many("open instances"))
    }

    /// The caller holds the store's lock, and has been admitted under it.
    pub fn grant(&self, instance: &Arc<Instance>, ticket: Option<Ticket>) {
        let Tables { by_object, by_private, by_open, .. } = &mut *self.tables.lock();
        let claims = by_object.entry(instance.locked()).or_default();
        claims.queue.retain(|(queued, _)| Some(*queued) != ticket);
        instance.set_wanted_by(claims.kept_out_by(instance));
        claims.held.push(Arc::clone(instance));
        by_private.insert(instance.id, Arc::clone(instance));
        by_open.insert((instance.agent, instance.open), Arc::clone(instance));
        self.holding.fetch_add(1, SeqCst);
    }

    /// For the instance's own task, once it has ended.
    pub fn release(&self, instance: &Arc<Instance>) {
        let mut tables = self.tables.lock();
        tables.withdraw(instance.locked(), |claims| claims.held.retain(|held| held.id != instance.id));
        tables.by_private.remove(&instance.id);
        drop(tables);
        self.holding.fetch_sub(1, SeqCst);
        self.freed.notify_waiters();
    }

    /// Says which instance a new object belongs to or, with `None`, that it is private no longer.
    pub fn set_owner(&self, private: ObjectId, owner: Option<&Arc<Instance>>) {
        let by_private = &mut self.tables.lock().by_private;
        match owner {
            Some(owner) => by_private.insert(private, Arc::clone(owner)),
            None => by_private.remove(&private),
        };
    }

    pub fn owner_of(&self, private: ObjectId) -> Option<Arc<Instance>> {
        self.tables.lock().by_private.get(&private).cloned()
    }

    pub fn find(&self, agent: AgentId, open: OpenId) -> Result<Arc<Instance>> {
        self.tables.lock().by_open.get(&(agent, open)).cloned().ok_or(Error::Lapsed)
    }

    /// Ends an instance and forgets it, or calls off an open that waits. The instance's task frees it.
    pub fn close(&self, agent: AgentId, open: OpenId) -> Option<Arc<Instance>> {
        let waiting = self.tables.lock().queued.get(&(agent, open)).copied();
        waiting.inspect(|ticket| self.dequeue(*ticket));
        self.tables.lock().by_open.remove(&(agent, open)).inspect(|instance| instance.end(Error::Lapsed))
    }

    pub fn close_agent(&self, agent: AgentId) {
        let mut tables = self.tables.lock();
        tables.by_open.extract_if(all_of(agent), |_, _| true).for_each(|(_, own)| own.end(Error::Lapsed));
    }

    pub fn held(&self) -> Vec<Arc<Instance>> {
        self.tables.lock().by_object.values().flat_map(|claims| &claims.held).cloned().collect()
    }

    /// How many hold their lock, and how many wait for one.
    pub fn counts(&self) -> (usize, usize) {
        (self.holding.load(SeqCst), self.tables.lock().queued.len())
    }

    pub fn waiters(&self, object: Located) -> u32 {
        self.tables.lock().by_object.get(&object).map_or(0, |claims| claims.queue.len() as u32)
    }

    /// An entry of a directory is about to change, which its instances must not see. `before` reads it.
    pub fn preserve(
        &self,
        directory: Located,
        name: &Name,
        before: impl FnOnce() -> Result<Option<Staged>>,
    ) -> Result<()> {
        if self.holding.load(SeqCst) == 0 {
            return Ok(());
        }
        let held = self.tables.lock().by_object.get(&directory).map(|claims| claims.held.clone());
        let Some(held) = held else { return Ok(()) };
        let before = before()?;
        for instance in held {
            // A copy that is held for long must not stop others from working.
            if let Err(cause) = instance.entries.lock().preserve(&self.entry_room, name, before) {
                instance.end(cause);
            }
        }
        Ok(())
    }
}

impl Tables {
    fn withdraw(&mut self, object: Located, withdraw: impl FnOnce(&mut Claims)) {
        let claims = self.by_object.entry(object).or_default();
        withdraw(claims);
        if claims.held.is_empty() && claims.queue.is_empty() {
            self.by_object.remove(&object);
        }
    }
}
