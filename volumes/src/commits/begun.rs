//! The transactions that this volume may still commit. They are only in memory, so a restart aborts them.

use foldhash::HashMap;
use helixfs_net::{Allocation, FairShare};
use helixfs_wire::{Error, GrantId, Result, TransactionId};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::limits;
use crate::open_state::AgentId;

/// Taken after the store's lock, which orders a commit against an abort.
#[derive(Default)]
pub struct Begun(Mutex<Tables>);

struct Tables {
    by_id: HashMap<TransactionId, (AgentId, Allocation, Instant)>,
    counts: HashMap<AgentId, usize>,
    capacity: FairShare<GrantId>,
}

impl Default for Tables {
    fn default() -> Self {
        let capacity = FairShare::new(limits::BEGUN_TRANSACTIONS);
        Self { by_id: HashMap::default(), counts: HashMap::default(), capacity }
    }
}

impl Tables {
    fn remove(&mut self, id: TransactionId) {
        if let Some((agent, ..)) = self.by_id.remove(&id) {
            self.counts.entry(agent).and_modify(|count| *count -= 1);
        }
    }
}

impl Begun {
    pub fn add(&self, id: TransactionId, agent: AgentId, share: GrantId) -> Result<()> {
        let Tables { by_id, counts, capacity } = &mut *self.0.lock();
        let count = counts.entry(agent).or_default();
        let allocation = capacity.take(share).filter(|_| *count < limits::BEGUN_PER_AGENT);
        let allocation = allocation.ok_or_else(|| Error::too_many("commits under way"))?;
        *count += 1;
        by_id.insert(id, (agent, allocation, Instant::now()));
        Ok(())
    }

    /// Ends a transaction if this agent began it, and says whether it was still open.
    pub fn end(&self, id: TransactionId, agent: AgentId) -> bool {
        let mut tables = self.0.lock();
        let is_own = tables.by_id.get(&id).is_some_and(|(owner, ..)| *owner == agent);
        if is_own {
            tables.remove(id);
        }
        is_own
    }

    /// Whether it may still be committed. Once this has said no, it never can be.
    pub fn is_open(&self, id: TransactionId) -> bool {
        let mut tables = self.0.lock();
        let is_open =
            tables.by_id.get(&id).is_some_and(|(.., since)| since.elapsed() < limits::DECISION_TIME);
        if !is_open {
            tables.remove(id);
        }
        is_open
    }

    pub fn close_agent(&self, agent: AgentId) {
        let mut tables = self.0.lock();
        if tables.counts.remove(&agent).is_some_and(|count| count > 0) {
            tables.by_id.retain(|_, (owner, ..)| *owner != agent);
        }
    }
}
