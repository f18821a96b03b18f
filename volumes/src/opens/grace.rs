//! The tenants that a restart has cut off, and that may still come back for what they had.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use foldhash::{HashMap, HashSet};
use helixfs_store::format::{Located, Stake};
use parking_lot::Mutex;

use super::locks::AgentId;

#[derive(Default)]
pub struct Grace {
    /// While nobody is awaited, requests need not take the lock.
    is_on: AtomicBool,
    /// Taken last.
    awaited: Mutex<Awaited>,
}

#[derive(Default)]
struct Awaited {
    tenants: HashSet<AgentId>,
    stakes: HashMap<Located, Vec<(AgentId, Stake)>>,
}

impl Grace {
    pub fn begin(&self, tenant: AgentId, stakes: impl Iterator<Item = (Located, Stake)>) {
        let awaited = &mut *self.awaited.lock();
        awaited.tenants.insert(tenant);
        stakes.for_each(|(file, stake)| awaited.stakes.entry(file).or_default().push((tenant, stake)));
        self.is_on.store(true, SeqCst);
    }

    /// Says whether the tenant was awaited.
    pub fn end(&self, tenant: AgentId) -> bool {
        let awaited = &mut *self.awaited.lock();
        let was_awaited = awaited.tenants.remove(&tenant);
        if was_awaited && awaited.tenants.is_empty() {
            *awaited = Awaited::default();
            self.is_on.store(false, SeqCst);
        }
        was_awaited
    }

    /// The file has been taken from the tenant.
    pub fn forget(&self, file: Located, tenant: AgentId) {
        if let Some(stakes) = self.awaited.lock().stakes.get_mut(&file) {
            stakes.retain(|(holder, _)| *holder != tenant);
        }
    }

    pub fn is_on(&self) -> bool {
        self.is_on.load(SeqCst)
    }

    pub fn awaits(&self, tenant: AgentId) -> bool {
        self.is_on() && self.awaited.lock().tenants.contains(&tenant)
    }

    pub fn stake_of(&self, file: Located, tenant: AgentId) -> Option<Stake> {
        self.find(file, |holder, _| holder == tenant)
    }

    /// Whether a tenant other than `own` has at least this stake in the file.
    pub fn awaits_others(&self, file: Located, own: AgentId, least: Stake) -> bool {
        self.find(file, |holder, stake| holder != own && stake >= least).is_some()
    }

    fn find(&self, file: Located, matches: impl Fn(AgentId, Stake) -> bool) -> Option<Stake> {
        let awaited = self.is_on().then(|| self.awaited.lock())?;
        let mut stakes = awaited.stakes.get(&file)?.iter().copied();
        stakes
            .find(|(holder, stake)| awaited.tenants.contains(holder) && matches(*holder, *stake))
            .map(|it| it.1)
    }
}
