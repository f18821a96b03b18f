//! The grace period: the clients that a restart has cut off, and that may still reclaim what they had.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use foldhash::{HashMap, HashSet};
use helixfs_store::format::{Located, LockState};
use parking_lot::Mutex;

use super::locks::AgentId;

#[derive(Default)]
pub struct Grace {
    /// While nobody is awaited, requests need not take the lock.
    is_on: AtomicBool,
    /// No other lock is taken while this is held.
    awaited: Mutex<Awaited>,
}

#[derive(Default)]
struct Awaited {
    clients: HashSet<AgentId>,
    lock_states: HashMap<Located, Vec<(AgentId, LockState)>>,
}

impl Grace {
    pub fn begin(&self, client: AgentId, lock_states: impl Iterator<Item = (Located, LockState)>) {
        let awaited = &mut *self.awaited.lock();
        awaited.clients.insert(client);
        lock_states
            .for_each(|(file, held)| awaited.lock_states.entry(file).or_default().push((client, held)));
        self.is_on.store(true, SeqCst);
    }

    /// Says whether the client was awaited.
    pub fn end(&self, client: AgentId) -> bool {
        let awaited = &mut *self.awaited.lock();
        let was_awaited = awaited.clients.remove(&client);
        if was_awaited && awaited.clients.is_empty() {
            *awaited = Awaited::default();
            self.is_on.store(false, SeqCst);
        }
        was_awaited
    }

    /// The file has been taken from the client.
    pub fn forget(&self, file: Located, client: AgentId) {
        if let Some(lock_states) = self.awaited.lock().lock_states.get_mut(&file) {
            lock_states.retain(|(holder, _)| *holder != client);
        }
    }

    /// The files in which a client may have something to reclaim.
    pub fn files(&self) -> Vec<Located> {
        self.awaited.lock().lock_states.keys().copied().collect()
    }

    pub fn is_on(&self) -> bool {
        self.is_on.load(SeqCst)
    }

    pub fn awaits(&self, client: AgentId) -> bool {
        self.is_on() && self.awaited.lock().clients.contains(&client)
    }

    pub fn lock_state_of(&self, file: Located, client: AgentId) -> Option<LockState> {
        self.find(file, |holder, _| holder == client)
    }

    /// Whether a client other than `own` has at least this lock state in the file.
    pub fn awaits_others(&self, file: Located, own: AgentId, least: LockState) -> bool {
        self.find(file, |holder, held| holder != own && held >= least).is_some()
    }

    fn find(&self, file: Located, matches: impl Fn(AgentId, LockState) -> bool) -> Option<LockState> {
        let awaited = self.is_on().then(|| self.awaited.lock())?;
        let mut lock_states = awaited.lock_states.get(&file)?.iter().copied();
        lock_states
            .find(|(holder, held)| awaited.clients.contains(holder) && matches(*holder, *held))
            .map(|it| it.1)
    }
}
