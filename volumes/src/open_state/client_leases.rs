//! The leases of NFSv4 clients, whose openings and locks outlast their gateway, and a restart of this server. A gateway
//! has no disk, so the volume is what remembers such a client.
//!
//! The index records that a client exists, and the files in which it has a [`LockState`], but not the locks. That costs
//! one sync for each opened file, where a database takes several locks for each transaction. The record is stable before
//! a lock is granted, and stably gone before the lock is taken away and given to another. So after a crash a client can
//! reclaim what nobody else has had, and only those files need wait for it.
//!
//! A client whose lease has expired keeps each file until it is in another's way there.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use helixfs_net::{Allocation, FairShare};
use helixfs_store::format::{Located, LockState, Version, keys};
use helixfs_store::{Index, Store, Transaction, Until, following};
use helixfs_wire::limits::{CLIENT_LEASE, COURTESY};
use helixfs_wire::{ClientRecordId, Error, GrantId, ObjectId, Result};
use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;

use super::grace::Grace;
use super::locks::AgentId;
use super::opens::Opens;
use crate::limits;

pub struct ClientLeases {
    /// Taken after the store's lock.
    by_name: RwLock<HashMap<u64, Arc<ClientLease>>>,
    /// Taken after `by_name`, and has the same leases.
    by_agent: RwLock<HashMap<AgentId, Arc<ClientLease>>>,
    capacity: FairShare<GrantId>,
    started: Instant,
    swept_at: Mutex<Instant>,
}

pub struct ClientLease {
    name: u64,
    /// Holds the openings of all the client's runs, so that a later run's locks simply replace an earlier one's.
    pub agent: AgentId,
    /// Taken after `by_name`, and before the tables of openings.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    term: Duration,
    /// Oldest first, each with how long it has been silent.
    runs: Vec<(u64, Duration)>,
    /// While the client is awaited after a restart, how long it has reclaimed nothing.
    awaited_for: Option<Duration>,
    /// A run or the wait has ended, and what it held is not yet free.
    has_leftovers: bool,
    /// A file has been taken from the client, and its gateway has not heard of that.
    has_lost_file: bool,
    /// As they are in the index, and whether each is known to be stable.
    lock_states: HashMap<Located, (LockState, bool)>,
    allocation: Option<Allocation>,
}

impl State {
    fn has_run(&self, run: Option<u64>) -> bool {
        self.runs.iter().any(|(live, _)| Some(*live) == run)
    }

    fn is_over(&self) -> bool {
        self.runs.is_empty() && self.awaited_for.is_none()
    }

    fn has_expired(&self) -> bool {
        self.awaited_for.is_none() && self.runs.iter().all(|(_, silence)| *silence > self.term)
    }

    /// Says whether the lease has just expired.
    fn age(&mut self, by: Duration, is_grace_over: bool) -> bool {
        let (term, had_expired) = (self.term, self.has_expired());
        self.silences().for_each(|silence| *silence += by);
        self.has_leftovers |= self.awaited_for.take_if(|silence| is_grace_over || *silence > term).is_some();
        // A silent run beside a live one has been replaced, and will not come back.
        let allowed = if self.has_expired() { term + COURTESY } else { term };
        self.has_leftovers |= self.runs.extract_if(.., |(_, silence)| *silence > allowed).count() > 0;
        self.has_expired() && !had_expired
    }

    fn silences(&mut self) -> impl Iterator<Item = &mut Duration> {
        self.runs.iter_mut().map(|(_, silence)| silence).chain(&mut self.awaited_for)
    }
}

impl Default for ClientLeases {
    fn default() -> Self {
        let (capacity, started) = (FairShare::new(limits::CLIENT_LEASES), Instant::now());
        Self {
            by_name: RwLock::default(),
            by_agent: RwLock::default(),
            capacity,
            started,
            swept_at: started.into(),
        }
    }
}

impl ClientLeases {
    /// Every client that has a record is awaited.
    pub fn load(index: &Index<'_>, grace: &Grace) -> Result<Self> {
        let mut states = HashMap::<u64, State>::default();
        for (key, seconds) in index.scan(&keys::client_record(0), Until::EndOfTable, usize::MAX)? {
            states.entry(key.id).or_default().term = CLIENT_LEASE.min(Duration::from_secs(seconds.into()));
        }
        let first = keys::lock_state(0, Located { id: ObjectId(0), version: Version(0) });
        for (key, held) in index.scan(&first, Until::EndOfTable, usize::MAX)? {
            let file = Located { id: ObjectId(key.number(0)), version: Version(key.number(1)) };
            states.entry(key.id).or_default().lock_states.insert(file, (held, true));
        }
        let by_name = states.into_iter().map(|(name, state)| {
            let lease = ClientLease::new(name, State { awaited_for: Some(Duration::ZERO), ..state });
            grace.begin(lease.agent, lease.state.lock().lock_states.iter().map(|(file, it)| (*file, it.0)));
            (name, lease)
        });
        let by_name = HashMap::from_iter(by_name);
        let by_agent = HashMap::from_iter(by_name.values().map(|lease| (lease.agent, Arc::clone(lease))));
        Ok(Self { by_name: by_name.into(), by_agent: by_agent.into(), ..Self::default() })
    }

    /// The caller then stores the client's record.
    pub fn register(
        &self,
        client: ClientRecordId,
        share: GrantId,
        term: Duration,
    ) -> Result<Arc<ClientLease>> {
        let by_name = &mut *self.by_name.write();
        let known = by_name.get(&client.name).cloned();
        let lease = known.unwrap_or_else(|| ClientLease::new(client.name, State::default()));
        let mut state = lease.state.lock();
        if state.allocation.is_none() {
            state.allocation =
                Some(self.capacity.take(share).ok_or_else(|| Error::too_many("clients with open files"))?);
        }
        state.runs.retain(|(run, _)| *run != client.run);
        if state.runs.len() == limits::RUNS_PER_CLIENT {
            state.runs.remove(0);
            state.has_leftovers = true;
        }
        state.runs.push((client.run, Duration::ZERO));
        if client.reclaims {
            state.silences().for_each(|silence| *silence = Duration::ZERO);
        }
        state.term = term;
        drop(state);
        by_name.insert(client.name, Arc::clone(&lease));
        self.by_agent.write().insert(lease.agent, Arc::clone(&lease));
        Ok(lease)
    }

    /// Fails as lapsed if the run has ended.
    pub fn renew(&self, client: ClientRecordId) -> Result<Arc<ClientLease>> {
        let lease = self.by_name.read().get(&client.name).cloned().ok_or(Error::Lapsed)?;
        let mut state = lease.state.lock();
        state.runs.iter_mut().find(|(run, _)| *run == client.run).ok_or(Error::Lapsed)?.1 = Duration::ZERO;
        drop(state);
        Ok(lease)
    }

    /// As if the run had been silent for its term. It fails as lapsed if the run has ended.
    pub fn expire(&self, client: ClientRecordId) -> Result<()> {
        let lease = self.by_name.read().get(&client.name).cloned().ok_or(Error::Lapsed)?;
        let State { runs, term, .. } = &mut *lease.state.lock();
        let (_, silence) = runs.iter_mut().find(|(run, _)| *run == client.run).ok_or(Error::Lapsed)?;
        *silence = (*term + Duration::from_nanos(1)).max(*silence);
        Ok(())
    }

    pub fn of_agent(&self, agent: AgentId) -> Option<Arc<ClientLease>> {
        self.by_agent.read().get(&agent).cloned()
    }

    pub fn all(&self) -> Vec<Arc<ClientLease>> {
        self.by_name.read().values().cloned().collect()
    }

    pub fn expired(&self) -> Vec<Arc<ClientLease>> {
        self.by_name.read().values().filter(|lease| lease.state.lock().has_expired()).cloned().collect()
    }

    /// Ends all expired leases, and says whether there were any. The next sweep frees what they held.
    pub fn release_expired(&self) -> bool {
        let release = |lease: &&Arc<ClientLease>| {
            let state = &mut *lease.state.lock();
            let has_expired = state.has_expired();
            state.runs.retain(|_| !has_expired);
            state.has_leftovers |= has_expired;
            has_expired
        };
        self.by_name.read().values().filter(release).count() > 0
    }

    /// Ends a run, and the wait for a client that has no other. The next sweep frees what they held.
    pub fn release(&self, client: ClientRecordId) {
        let Some(lease) = self.by_name.read().get(&client.name).cloned() else { return };
        let state = &mut *lease.state.lock();
        state.runs.retain(|(run, _)| *run != client.run);
        state.awaited_for = state.awaited_for.filter(|_| !state.runs.is_empty());
        state.has_leftovers = true;
    }

    /// The clients that have locked a file since they opened it.
    pub fn lockers_of(&self, file: Located) -> Vec<Arc<ClientLease>> {
        let has_lock_state = |lease: &&Arc<ClientLease>| lease.state.lock().lock_states.contains_key(&file);
        self.by_name.read().values().filter(has_lock_state).cloned().collect()
    }

    /// Ends the runs that have been silent for too long, and removes the records that are no longer needed.
    pub fn sweep(&self, store: &Store, opens: &Opens) -> Result<()> {
        let gap =
            std::mem::replace(&mut *self.swept_at.lock(), Instant::now()).elapsed().min(limits::SWEEP_GAP);
        let (mut outcome, mut left) = (Ok(()), Vec::new());
        for lease in self.all() {
            if lease.state.lock().age(gap, self.started.elapsed() > limits::GRACE) {
                opens.lock_freed.notify_waiters();
            }
            let leftovers = lease.take_leftovers();
            let removed =
                lease.drop_unused_lock_states(store, opens).and_then(|()| self.drop_if_over(store, &lease));
            outcome = outcome.and(removed);
            left.extend(leftovers.map(|leftovers| (lease, leftovers)));
        }
        if !left.is_empty() {
            // A volume that has failed still serves reads, and their locks must end.
            outcome = outcome.and(store.log.sync());
            left.into_iter().for_each(|(lease, leftovers)| lease.free(opens, leftovers));
        }
        outcome
    }

    fn drop_if_over(&self, store: &Store, lease: &ClientLease) -> Result<()> {
        let is_over = || {
            let state = lease.state.lock();
            state.is_over() && !state.has_leftovers && state.lock_states.is_empty()
        };
        if !is_over() {
            return Ok(());
        }
        let remove = || {
            let by_name = &mut *self.by_name.write();
            is_over() && by_name.remove(&lease.name).and(self.by_agent.write().remove(&lease.agent)).is_some()
        };
        // A mirror stores no records of its clients.
        if following::is_following(store) {
            remove();
            return Ok(());
        }
        store.change(
            |transaction| if remove() { transaction.remove(keys::client_record(lease.name)) } else { Ok(()) },
        )
    }
}

/// What a lease still had when a sweep began to free the rest. What ends later is for the next sweep.
struct Leftovers {
    runs_kept: Vec<Option<u64>>,
    is_awaited: bool,
}

impl ClientLease {
    fn new(name: u64, state: State) -> Arc<Self> {
        Arc::new(Self { name, agent: AgentId::fresh(), state: state.into() })
    }

    pub fn has_run(&self, run: u64) -> bool {
        self.state.lock().has_run(Some(run))
    }

    /// The client has reclaimed something, so the rest is kept for another term.
    pub fn note_reclaim(&self) {
        self.state.lock().silences().for_each(|silence| *silence = Duration::ZERO);
    }

    pub fn has_expired(&self) -> bool {
        self.state.lock().has_expired()
    }

    /// The files that the client has locked since it opened them.
    pub fn locked_files(&self) -> Vec<Located> {
        self.state.lock().lock_states.keys().copied().collect()
    }

    /// Takes a file from the client, so that it cannot reclaim its locks there either.
    pub fn evict(&self, transaction: &mut Transaction<'_>, opens: &Opens, file: Located) -> Result<()> {
        let state = &mut *self.state.lock();
        state.has_lost_file = true;
        opens.grace.forget(file, self.agent);
        opens.close_all_of(self.agent, file);
        state
            .lock_states
            .remove(&file)
            .map_or(Ok(()), |_| transaction.remove(keys::lock_state(self.name, file)))
    }

    /// Whether a file has been taken from the client since this was last asked.
    pub fn take_loss(&self) -> bool {
        std::mem::take(&mut self.state.lock().has_lost_file)
    }

    /// The client itself says that it has nothing more to reclaim, so the rest is freed at once.
    pub fn end_waiting(&self, opens: &Opens) {
        self.state.lock().awaited_for = None;
        self.end_grace(opens);
    }

    /// As [`ClientLease::end_waiting`], and also ends the client's other runs.
    pub fn end_all_but(&self, kept: u64, opens: &Opens) {
        self.state.lock().runs.retain(|(run, _)| *run == kept);
        opens.close_runs(self.agent, |run| run != Some(kept));
        self.end_waiting(opens);
    }

    fn free(&self, opens: &Opens, Leftovers { runs_kept, is_awaited }: Leftovers) {
        let state = self.state.lock();
        opens.close_runs(self.agent, |run| !runs_kept.contains(&run) && !state.has_run(run));
        if !is_awaited {
            self.end_grace(opens);
        }
    }

    fn end_grace(&self, opens: &Opens) {
        if opens.grace.end(self.agent) {
            opens.lock_freed.notify_waiters();
        }
    }

    fn take_leftovers(&self) -> Option<Leftovers> {
        let state = &mut *self.state.lock();
        std::mem::take(&mut state.has_leftovers).then(|| Leftovers {
            runs_kept: state.runs.iter().map(|(run, _)| Some(*run)).collect(),
            is_awaited: state.awaited_for.is_some(),
        })
    }

    pub fn has_stable_lock_state(&self, file: Located, least: LockState) -> bool {
        self.state.lock().lock_states.get(&file).is_some_and(|(held, is_stable)| *is_stable && *held >= least)
    }

    /// Returns what has been stored, which is at least `least`.
    pub fn put_lock_state(
        &self,
        transaction: &mut Transaction<'_>,
        file: Located,
        least: LockState,
    ) -> Result<LockState> {
        let state = &mut *self.state.lock();
        let held = state.lock_states.get(&file).map_or(least, |(held, _)| least.max(*held));
        transaction.put(keys::client_record(self.name), &(state.term.as_secs() as u32))?;
        transaction.put(keys::lock_state(self.name, file), &held)?;
        state.lock_states.insert(file, (held, false));
        Ok(held)
    }

    pub fn note_stable(&self, file: Located, held: LockState) {
        self.state.lock().lock_states.entry(file).and_modify(|known| known.1 |= known.0 == held);
    }

    /// A lock state stays while its file is open, so that a database's many short locks cost one sync.
    fn drop_unused_lock_states(&self, store: &Store, opens: &Opens) -> Result<()> {
        let is_unused = |state: &State, file: Located| {
            state.awaited_for.is_none() && !opens.has(self.agent, file, |_, _, run| state.has_run(run))
        };
        let state = self.state.lock();
        let unused =
            Vec::from_iter(state.lock_states.keys().copied().filter(|file| is_unused(&state, *file)));
        drop(state);
        unused.chunks(limits::BACKGROUND_BATCH).try_for_each(|batch| {
            store.change(|transaction| {
                let state = &mut *self.state.lock();
                for &file in batch {
                    if is_unused(state, file) {
                        transaction.remove(keys::lock_state(self.name, file))?;
                        state.lock_states.remove(&file);
                    }
                }
                Ok(())
            })
        })
    }
}
