//! What clients have open, and the locks that they took through those openings. All of it is in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Range, RangeInclusive};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use foldhash::HashMap;
use helixfs_net::{Allocation, FairShare};
use helixfs_store::format::{Located, Version};
use helixfs_wire::op::Opening;
use helixfs_wire::{Access, ClientRecordId, Error, GrantId, Handle, OpenId, Result, ViewId};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::grace::Grace;
use super::locks::{AgentId, Locks};
use crate::limits;

pub struct Opens {
    capacity: FairShare<GrantId>,
    /// Taken after the store's lock, and never held while reading the index.
    tables: Mutex<Tables>,
    /// Notified whenever a lock may have become free.
    pub lock_freed: Notify,
    pub grace: Grace,
    /// Openings that deny something. While there are none, nothing need look for them.
    reservations: AtomicUsize,
}

type Key = (Located, AgentId, OpenId);

#[derive(Default)]
struct Tables {
    by_object: BTreeMap<Key, Open>,
    by_agent: HashMap<AgentId, HashMap<OpenId, Located>>,
    locks: Locks,
    abandoned: u64,
    /// For an open file, the bytes of its latest appends that have no gap between them.
    appended: HashMap<Located, Range<u64>>,
}

struct Open {
    view: ViewId,
    opening: Opening,
    /// The run of the client lease that it was opened under.
    run: Option<u64>,
    hold: Hold,
    /// A restore has ended its agent's locks, so what the agent would write rests on content that is gone.
    is_fenced: bool,
    /// Absent once a later run has taken it over.
    allocation: Option<Allocation>,
}

/// Why an opening may go on using its object when that has no name in the share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    /// It may not. If the object is not in the share, it has been moved out.
    None,
    /// Its last name in the share was removed while it was open.
    Unlinked,
    /// It has not had a name yet.
    Unnamed,
}

fn all_of(object: Located) -> RangeInclusive<Key> {
    (object, AgentId(0), OpenId(0))..=(object, AgentId(u64::MAX), OpenId(u64::MAX))
}

fn own_of(object: Located, agent: AgentId) -> RangeInclusive<Key> {
    (object, agent, OpenId(0))..=(object, agent, OpenId(u64::MAX))
}

impl Tables {
    fn of(&self, range: RangeInclusive<Key>) -> impl Iterator<Item = &Open> {
        self.by_object.range(range).map(|(_, open)| open)
    }
}

impl Default for Opens {
    fn default() -> Self {
        Self {
            capacity: FairShare::new(limits::OPENS),
            tables: Mutex::default(),
            lock_freed: Notify::new(),
            grace: Grace::default(),
            reservations: AtomicUsize::new(0),
        }
    }
}

impl Opens {
    /// The caller holds the store's lock, and has just reached the object through `view`.
    pub fn open(
        &self,
        (agent, client, share): (AgentId, Option<ClientRecordId>, GrantId),
        opening: Opening,
        view: ViewId,
        object: Located,
    ) -> Result<()> {
        let Tables { by_object, by_agent, .. } = &mut *self.tables.lock();
        let own = by_agent.entry(agent).or_default();
        if own.contains_key(&opening.id) {
            // A gateway repeats a request whose answer it did not get.
            let same = |open: &Open| (open.view, open.opening) == (view, opening);
            let is_repeat = by_object.get(&(object, agent, opening.id)).is_some_and(same);
            return if is_repeat { Ok(()) } else { Err(Error::invalid("that opening is already in use")) };
        }
        let reclaims = client.is_some_and(|client| client.reclaims);
        let clashes = |((_, holder, _), other): (&(_, AgentId, _), &Open)| {
            other.opening.clashes_with(opening) && !(reclaims && *holder == agent)
        };
        if (!opening.deny.is_empty() || self.has_reservations())
            && by_object.range(all_of(object)).any(clashes)
        {
            return Err(Error::Denied);
        }
        // What is being reclaimed is still open for the earlier run too.
        let most = limits::OPENS_PER_AGENT * if reclaims { 2 } else { 1 };
        let run = client.map(|client| client.run);
        let inherit = || {
            let mut earlier =
                by_object.range_mut(own_of(object, agent)).filter(|(_, it)| reclaims && it.run != run);
            earlier.find_map(|(_, it)| it.allocation.take())
        };
        let allocation = (own.len() < most).then(|| self.capacity.take(share).or_else(inherit)).flatten();
        let allocation = Some(allocation.ok_or_else(|| Error::too_many("open files"))?);
        own.insert(opening.id, object);
        by_object.insert(
            (object, agent, opening.id),
            Open { view, opening, run, hold: Hold::None, is_fenced: false, allocation },
        );
        self.reservations.fetch_add(usize::from(!opening.deny.is_empty()), SeqCst);
        Ok(())
    }

    fn has_reservations(&self) -> bool {
        self.reservations.load(SeqCst) > 0
    }

    /// The agents whose openings deny some of `wanted` to others.
    pub fn deniers(&self, object: Located, wanted: Access) -> Vec<AgentId> {
        if self.has_reservations() {
            self.openers(object, |it| it.deny.intersects(wanted))
        } else {
            Vec::new()
        }
    }

    pub fn openers(&self, object: Located, matches: impl Fn(Opening) -> bool) -> Vec<AgentId> {
        let by_object = &self.tables.lock().by_object;
        by_object
            .range(all_of(object))
            .filter(|(_, open)| matches(open.opening))
            .map(|(key, _)| key.1)
            .collect()
    }

    /// The objects that an agent has open, and that have lost their last name in its share.
    pub fn unlinked_of(&self, agent: AgentId) -> Vec<(ViewId, Located)> {
        let tables = self.tables.lock();
        let own = tables.by_agent.get(&agent).into_iter().flatten();
        let own =
            own.filter_map(|(id, object)| Some((tables.by_object.get(&(*object, agent, *id))?, *object)));
        own.filter(|(open, _)| open.hold == Hold::Unlinked)
            .map(|(open, object)| (open.view, object))
            .collect()
    }

    pub fn note_append(&self, file: Located, added: Range<u64>) {
        let tables = &mut *self.tables.lock();
        if tables.of(all_of(file)).next().is_some() {
            let run = tables.appended.entry(file).or_insert(added.start..added.start);
            *run = if run.end == added.start { run.start..added.end } else { added };
        }
    }

    /// Whether all of these bytes, which end the file, have been appended while it was open.
    pub fn was_appended(&self, file: Located, bytes: Range<u64>) -> bool {
        self.tables
            .lock()
            .appended
            .get(&file)
            .is_some_and(|run| run.contains(&bytes.start) && run.end == bytes.end)
    }

    /// Gives an opening some of the access that it and `absorbed` have. The caller then closes `absorbed`.
    pub fn reshape(
        &self,
        agent: AgentId,
        (view, object): (ViewId, Located),
        new: Opening,
        absorbed: Option<OpenId>,
    ) -> Result<()> {
        let by_object = &mut self.tables.lock().by_object;
        // `absorbed` is gone already if the request is a repeat.
        let other =
            absorbed.and_then(|id| by_object.get(&(object, agent, id))).filter(|open| open.view == view);
        let other = other.map(|open| open.opening);
        let own = by_object.get_mut(&(object, agent, new.id)).filter(|open| open.view == view);
        let old = &mut own.ok_or(Error::Lapsed)?.opening;
        let other = other.unwrap_or(*old);
        if !(old.access | other.access).contains(new.access) || !(old.deny | other.deny).contains(new.deny) {
            return Err(Error::NotOpen);
        }
        self.reservations.fetch_add(usize::from(!new.deny.is_empty()), SeqCst);
        self.reservations.fetch_sub(usize::from(!old.deny.is_empty()), SeqCst);
        *old = new;
        Ok(())
    }

    pub fn close(&self, agent: AgentId, open: OpenId) {
        let Tables { by_object, by_agent, locks, abandoned, appended } = &mut *self.tables.lock();
        if let Some(own) = by_agent.get_mut(&agent)
            && let Some(object) = own.remove(&open)
        {
            // An agent that once had many open must not keep their memory.
            if own.capacity() > 4 * own.len() + 64 {
                own.shrink_to(2 * own.len());
            }
            if let Some(closed) = by_object.remove(&(object, agent, open)) {
                *abandoned += u64::from(closed.hold != Hold::None);
                self.reservations.fetch_sub(usize::from(!closed.opening.deny.is_empty()), SeqCst);
            }
            if !appended.is_empty() && by_object.range(all_of(object)).next().is_none() {
                appended.remove(&object);
            }
            if locks.close(object, agent, open) {
                self.lock_freed.notify_waiters();
            }
        }
    }

    pub fn close_all_of(&self, agent: AgentId, object: Located) {
        let own =
            Vec::from_iter(self.tables.lock().by_object.range(own_of(object, agent)).map(|(key, _)| key.2));
        own.into_iter().for_each(|open| self.close(agent, open));
    }

    /// Closes an agent's openings, or those of some of a client's runs.
    pub fn close_runs(&self, agent: AgentId, has_ended: impl Fn(Option<u64>) -> bool) {
        let tables = self.tables.lock();
        let own = tables.by_agent.get(&agent).into_iter().flatten();
        let ended = own.filter(|(id, object)| {
            tables.by_object.get(&(**object, agent, **id)).is_some_and(|open| has_ended(open.run))
        });
        let ended = Vec::from_iter(ended.map(|(id, _)| *id));
        drop(tables);
        ended.into_iter().for_each(|open| self.close(agent, open));
        let by_agent = &mut self.tables.lock().by_agent;
        if by_agent.get(&agent).is_some_and(HashMap::is_empty) {
            by_agent.remove(&agent);
        }
    }

    /// Whether one of an agent's openings of an object has a view, an access and a run that `matches` accepts.
    pub fn has(
        &self,
        agent: AgentId,
        object: Located,
        matches: impl Fn(ViewId, Access, Option<u64>) -> bool,
    ) -> bool {
        self.tables.lock().of(own_of(object, agent)).any(|it| matches(it.view, it.opening.access, it.run))
    }

    /// Closes what was opened through views that have ended, so that it holds no space and no locks.
    pub fn close_views(&self, mut has_ended: impl FnMut(ViewId) -> Result<bool>) -> Result<()> {
        let views: BTreeSet<_> = self.tables.lock().by_object.values().map(|open| open.view).collect();
        let mut ended = BTreeSet::new();
        for view in views {
            ended.extend(has_ended(view)?.then_some(view));
        }
        if !ended.is_empty() {
            let tables = self.tables.lock();
            let ending = tables.by_object.iter().filter(|(_, open)| ended.contains(&open.view));
            let ending: Vec<_> = ending.map(|(key, _)| *key).collect();
            drop(tables);
            ending.into_iter().for_each(|(_, agent, open)| self.close(agent, open));
            self.lock_freed.notify_waiters();
        }
        Ok(())
    }

    /// Counts the openings that have been closed while their object had no name.
    pub fn abandoned(&self) -> u64 {
        self.tables.lock().abandoned
    }

    pub fn note_abandoned(&self) {
        self.tables.lock().abandoned += 1;
    }

    pub fn count(&self) -> usize {
        self.tables.lock().by_object.len()
    }

    pub fn count_of(&self, agent: AgentId) -> usize {
        self.tables.lock().by_agent.get(&agent).map_or(0, HashMap::len)
    }

    pub fn is_locked(&self, file: Located) -> bool {
        self.with_locks(|locks| locks.openings_of(file).next().is_some())
    }

    /// Closes the openings through which a file is locked.
    pub fn break_locks(&self, file: Located) {
        let locking: Vec<_> = self.with_locks(|locks| locks.openings_of(file).collect());
        locking.iter().for_each(|&(agent, open)| self.close(agent, open));
    }

    /// Makes writes fail through all that an agent has open in one version of the files.
    pub fn fence(&self, agent: AgentId, version: Version) {
        let Tables { by_object, by_agent, .. } = &mut *self.tables.lock();
        for (id, object) in by_agent.get(&agent).into_iter().flatten().filter(|(_, it)| it.version == version)
        {
            by_object.entry((*object, agent, *id)).and_modify(|open| open.is_fenced = true);
        }
    }

    /// As [`Opens::access`], for a request that wants some. A fenced opening is stale for writing.
    pub fn allows(&self, key: (Located, AgentId, OpenId), view: ViewId, wanted: Access) -> Result<bool> {
        match self.tables.lock().by_object.get(&key).filter(|open| open.view == view).ok_or(Error::Lapsed)? {
            open if open.is_fenced && wanted.contains(Access::WRITE) => Err(Error::Stale),
            open => Ok(open.opening.access.contains(wanted)),
        }
    }

    /// What an opening of this object through this view allows.
    pub fn access(&self, agent: AgentId, open: OpenId, view: ViewId, object: Located) -> Result<Access> {
        let tables = self.tables.lock();
        let open = tables.by_object.get(&(object, agent, open)).filter(|open| open.view == view);
        open.map(|open| open.opening.access).ok_or(Error::Lapsed)
    }

    /// The object of a handle, if the agent has it open through that view. No seal is checked.
    pub fn opened_as(&self, agent: AgentId, handle: &Handle) -> Option<Located> {
        let [first, last] =
            [Version::LIVE, Version::PAST].map(|version| Located { id: handle.object, version });
        let tables = self.tables.lock();
        let mut opens = tables.by_object.range(*all_of(first).start()..=*all_of(last).end());
        opens.find(|((_, owner, _), open)| (*owner, open.view) == (agent, handle.view)).map(|(key, _)| key.0)
    }

    /// Fails as lapsed unless the agent has this opening of a handle's object. No seal is checked.
    pub fn require_open(&self, agent: AgentId, handle: &Handle, open: OpenId) -> Result<()> {
        self.access(agent, open, handle.view, self.opened_as(agent, handle).ok_or(Error::Lapsed)?).map(drop)
    }

    pub fn is_open(&self, object: Located) -> bool {
        self.tables.lock().of(all_of(object)).next().is_some()
    }

    pub fn views_of(&self, object: Located) -> BTreeSet<ViewId> {
        self.tables.lock().of(all_of(object)).map(|open| open.view).collect()
    }

    pub fn set_hold(&self, view: ViewId, object: Located, hold: Hold) {
        let mut tables = self.tables.lock();
        let opens = tables.by_object.range_mut(all_of(object)).filter(|(_, open)| open.view == view);
        opens.for_each(|(_, open)| open.hold = hold);
    }

    /// After a restore, what was unlinked in a share may have a name outside it, and other content.
    pub fn forget_unlinking(&self, version: Version) {
        for ((object, ..), open) in &mut self.tables.lock().by_object {
            if (object.version, open.hold) == (version, Hold::Unlinked) {
                open.hold = Hold::None;
            }
        }
    }

    /// The hold that one of this agent's openings through this view has on an object.
    pub fn hold(&self, agent: AgentId, view: ViewId, object: Located) -> Hold {
        let tables = self.tables.lock();
        let mut holds = tables.of(own_of(object, agent)).filter(|it| it.view == view).map(|it| it.hold);
        holds.find(|hold| *hold != Hold::None).unwrap_or(Hold::None)
    }

    /// Drops the locks of openings whose file has been moved out of their share. It calls `evict` first.
    pub fn unlock_moved(
        &self,
        mut has_left: impl FnMut(ViewId, Located) -> Result<bool>,
        mut evict: impl FnMut(AgentId, Located) -> Result<()>,
    ) -> Result<()> {
        let tables = self.tables.lock();
        let view_of =
            |key| Some((key, tables.by_object.get(&key).filter(|open| open.hold == Hold::None)?.view));
        let locking: BTreeMap<_, _> = tables.locks.openings().filter_map(view_of).collect();
        drop(tables);
        for ((object, agent, open), view) in locking {
            if has_left(view, object)? && self.hold(agent, view, object) == Hold::None {
                evict(agent, object)?;
                self.with_locks(|locks| locks.close(object, agent, open));
                self.lock_freed.notify_waiters();
            }
        }
        Ok(())
    }

    pub fn with_locks<T>(&self, work: impl FnOnce(&mut Locks) -> T) -> T {
        work(&mut self.tables.lock().locks)
    }

    /// As [`Opens::with_locks`], but only while the opening exists, so that no lock outlives it.
    pub fn with_locks_of<T>(
        &self,
        (agent, open, object): (AgentId, OpenId, Located),
        work: impl FnOnce(&mut Locks) -> Result<T>,
    ) -> Result<T> {
        let mut tables = self.tables.lock();
        if tables.by_object.contains_key(&(object, agent, open)) {
            work(&mut tables.locks)
        } else {
            Err(Error::Lapsed)
        }
    }
}
