//! What clients have open, and the locks that they took through those openings. None of it
//! survives a restart.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use helixfs_protocol::op::Opening;
use helixfs_protocol::{Access, Error, GrantId, Handle, OpenId, Portion, Ration, Result, ViewId};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::format::{Located, Version};
use crate::limits;
use crate::locks::{AgentId, Locks};

pub struct Opens {
    places: Ration<GrantId>,
    /// Taken after the store's lock, and never held while reading the index.
    tables: Mutex<Tables>,
    /// Told whenever a lock may have become free.
    pub lock_freed: Notify,
}

#[derive(Default)]
struct Tables {
    by_object: BTreeMap<(Located, AgentId, OpenId), Open>,
    by_agent: HashMap<AgentId, HashMap<OpenId, Located>>,
    locks: Locks,
    abandoned: u64,
}

struct Open {
    view: ViewId,
    access: Access,
    hold: Hold,
    _place: Portion,
}

/// Why an opening may go on using its object when that has no name in the share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    /// It may not. The object has been moved out, if it is not there.
    None,
    /// Its last name in the share was removed while it was open.
    Unlinked,
    /// It has not had a name yet.
    Unnamed,
}

fn all_of(object: Located) -> std::ops::RangeInclusive<(Located, AgentId, OpenId)> {
    (object, AgentId(0), OpenId(0))..=(object, AgentId(u64::MAX), OpenId(u64::MAX))
}

impl Default for Opens {
    fn default() -> Self {
        Self { places: Ration::new(limits::OPENS), tables: Mutex::default(), lock_freed: Notify::new() }
    }
}

impl Opens {
    /// The caller holds the store's lock, and has just reached the object through `view`.
    pub fn open(
        &self,
        (agent, share): (AgentId, GrantId),
        opening: Opening,
        view: ViewId,
        object: Located,
    ) -> Result<()> {
        let Tables { by_object, by_agent, .. } = &mut *self.tables.lock();
        let own = by_agent.entry(agent).or_default();
        if own.contains_key(&opening.id) {
            // A gateway repeats a request whose answer it did not get.
            let same = |open: &Open| (open.view, open.access) == (view, opening.access);
            let is_repeat = by_object.get(&(object, agent, opening.id)).is_some_and(same);
            return if is_repeat { Ok(()) } else { Err(Error::invalid("that opening is already in use")) };
        }
        let place = self.places.take(share).filter(|_| own.len() < limits::OPENS_PER_AGENT);
        let _place = place.ok_or_else(|| Error::too_many("open files"))?;
        own.insert(opening.id, object);
        by_object.insert(
            (object, agent, opening.id),
            Open { view, access: opening.access, hold: Hold::None, _place },
        );
        Ok(())
    }

    pub fn close(&self, agent: AgentId, open: OpenId) {
        let Tables { by_object, by_agent, locks, abandoned } = &mut *self.tables.lock();
        if let Some(own) = by_agent.get_mut(&agent)
            && let Some(object) = own.remove(&open)
        {
            // An agent that once had many open must not keep their memory.
            if own.capacity() > 4 * own.len() + 64 {
                own.shrink_to(2 * own.len());
            }
            let closed = by_object.remove(&(object, agent, open));
            *abandoned += u64::from(closed.is_some_and(|closed| closed.hold != Hold::None));
            if locks.close(object, agent, open) {
                self.lock_freed.notify_waiters();
            }
        }
    }

    pub fn close_agent(&self, agent: AgentId) {
        let own: Vec<_> =
            self.tables.lock().by_agent.get(&agent).into_iter().flat_map(HashMap::keys).copied().collect();
        own.into_iter().for_each(|open| self.close(agent, open));
        self.tables.lock().by_agent.remove(&agent);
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
            let doomed = tables.by_object.iter().filter(|(_, open)| ended.contains(&open.view));
            let doomed: Vec<_> = doomed.map(|(key, _)| *key).collect();
            drop(tables);
            doomed.into_iter().for_each(|(_, agent, open)| self.close(agent, open));
            self.lock_freed.notify_waiters();
        }
        Ok(())
    }

    /// Counts the openings that have been closed while their object had no name.
    pub fn abandoned(&self) -> u64 {
        self.tables.lock().abandoned
    }

    pub fn is_locked(&self, file: Located) -> bool {
        self.with_locks(|locks| locks.openings_of(file).next().is_some())
    }

    /// Closes the openings through which a file is locked.
    pub fn break_locks(&self, file: Located) {
        let locking: Vec<_> = self.with_locks(|locks| locks.openings_of(file).collect());
        locking.iter().for_each(|&(agent, open)| self.close(agent, open));
    }

    /// What an opening of this object through this view allows.
    pub fn access(&self, agent: AgentId, open: OpenId, view: ViewId, object: Located) -> Result<Access> {
        let tables = self.tables.lock();
        let open = tables.by_object.get(&(object, agent, open)).filter(|open| open.view == view);
        open.map(|open| open.access).ok_or(Error::Lapsed)
    }

    /// The object of a handle, if the agent has it open through that view. No seal is checked.
    pub fn opened_as(&self, agent: AgentId, handle: &Handle) -> Option<Located> {
        let [first, last] =
            [Version::LIVE, Version::PAST].map(|version| Located { id: handle.object, version });
        let tables = self.tables.lock();
        let mut opens = tables.by_object.range(*all_of(first).start()..=*all_of(last).end());
        opens.find(|((_, owner, _), open)| (*owner, open.view) == (agent, handle.view)).map(|(key, _)| key.0)
    }

    pub fn is_open(&self, object: Located) -> bool {
        self.tables.lock().by_object.range(all_of(object)).next().is_some()
    }

    /// The views through which an object is open.
    pub fn views_of(&self, object: Located) -> BTreeSet<ViewId> {
        self.tables.lock().by_object.range(all_of(object)).map(|(_, open)| open.view).collect()
    }

    pub fn set_hold(&self, view: ViewId, object: Located, hold: Hold) {
        let mut tables = self.tables.lock();
        let opens = tables.by_object.range_mut(all_of(object)).filter(|(_, open)| open.view == view);
        opens.for_each(|(_, open)| open.hold = hold);
    }

    /// After a restore, what was unlinked in a share may have a name outside it, and other content.
    pub fn forget_unlinking(&self, version: Version) {
        let mut tables = self.tables.lock();
        let opens = tables
            .by_object
            .iter_mut()
            .filter(|((object, ..), open)| (object.version, open.hold) == (version, Hold::Unlinked));
        opens.for_each(|(_, open)| open.hold = Hold::None);
    }

    /// The hold that one of this agent's openings through this view has on an object.
    pub fn hold(&self, agent: AgentId, view: ViewId, object: Located) -> Hold {
        let own = (object, agent, OpenId(0))..=(object, agent, OpenId(u64::MAX));
        let tables = self.tables.lock();
        let mut holds =
            tables.by_object.range(own).filter(|(_, open)| open.view == view).map(|(_, open)| open.hold);
        holds.find(|hold| *hold != Hold::None).unwrap_or(Hold::None)
    }

    /// Drops the locks of openings whose file has been moved out of their share.
    pub fn unlock_moved(&self, mut has_left: impl FnMut(ViewId, Located) -> Result<bool>) -> Result<()> {
        let tables = self.tables.lock();
        let view_of =
            |key| Some((key, tables.by_object.get(&key).filter(|open| open.hold == Hold::None)?.view));
        let locking: BTreeMap<_, _> = tables.locks.openings().filter_map(view_of).collect();
        drop(tables);
        for ((object, agent, open), view) in locking {
            if has_left(view, object)? && self.hold(agent, view, object) == Hold::None {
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
