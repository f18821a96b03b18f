//! What clients hold: openings, byte-range locks, instances, the leases of NFSv4 clients, transfers and watches.

mod client_leases;
mod drafts;
mod grace;
mod instances;
mod isolation;
mod journals;
mod locks;
mod opens;
pub mod removal;
mod streams;
mod subscribers;
mod walks;

use std::sync::atomic::AtomicUsize;

pub use client_leases::ClientLease;
use client_leases::ClientLeases;
use drafts::Drafts;
use foldhash::HashSet;
use helixfs_store::format::{Located, Version};
use helixfs_store::{Index, Store, Transaction, may_block};
use helixfs_wire::{Error, OpenId, Result, ViewId};
pub use instances::{Instance, Instances, Staged, Ticket};
pub use isolation::Isolation;
use isolation::Isolations;
use journals::Journals;
pub use locks::{AgentId, Locks, OwnLocks, check_span};
pub use opens::{Hold, Opens};
pub use streams::Stream;
use streams::Streams;
pub use walks::{Level, Position, Walk};

use crate::access::View;
use crate::fs::Inode;
use crate::limits;

/// What a volume has a limited number of.
#[derive(Clone, Copy)]
pub enum Table {
    Clients,
    Opens,
    Locks,
}

#[derive(Default)]
pub struct OpenState {
    opens: Opens,
    instances: Instances,
    clients: ClientLeases,
    pub walks: Streams<Walk>,
    pub walk_memory: walks::WalkMemory,
    /// Each with the number of edits that have been made of its present batch.
    pub batches: Streams<AtomicUsize>,
    pub isolations: Isolations,
    pub drafts: Drafts,
    pub journals: Journals,
}

impl OpenState {
    /// Starts a grace period for each client that has a record.
    pub fn load(index: &Index<'_>) -> Result<Self> {
        let opens = Opens::default();
        Ok(Self { clients: ClientLeases::load(index, &opens.grace)?, opens, ..Self::default() })
    }

    pub fn opens(&self) -> &Opens {
        &self.opens
    }

    pub fn instances(&self) -> &Instances {
        &self.instances
    }

    pub fn is_in_use(&self, object: Located) -> bool {
        self.opens.is_open(object)
            || self.instances.owner_of(object.id).is_some()
            || self.drafts.includes(object)
    }

    /// Tells walks and watchers of a transaction that is about to commit.
    pub fn announce(&self, store: &Store, transaction: &mut Transaction<'_>) {
        self.isolations.preserve(store, transaction);
        self.journals.record(transaction);
    }

    /// Closes whatever an agent has open under this number, unless it is an instance.
    pub fn close(&self, agent: AgentId, open: OpenId) {
        self.walks.close(agent, open);
        self.batches.close(agent, open);
        self.close_file(agent, open);
    }

    pub fn close_file(&self, agent: AgentId, open: OpenId) {
        self.drafts.close(agent, open);
        self.opens.close(agent, open);
    }

    /// Leaves the drafts of interrupted transfers to be destroyed.
    pub fn give_up_drafts(&self) {
        if self.drafts.give_up(|file| self.opens.is_open(file)) {
            self.opens.note_abandoned();
        }
    }

    pub fn close_agent(&self, agent: AgentId) {
        self.instances.close_agent(agent);
        self.walks.close_agent(agent);
        self.batches.close_agent(agent);
        self.opens.close_runs(agent, |_| true);
    }

    pub fn clients(&self) -> &ClientLeases {
        &self.clients
    }

    /// Takes a file's byte-range locks from all mounts, so that none can reclaim them either.
    pub fn break_byte_locks(&self, transaction: &mut Transaction<'_>, file: Located) -> Result<()> {
        self.clients
            .lockers_of(file)
            .iter()
            .try_for_each(|lease| lease.evict(transaction, &self.opens, file))?;
        self.opens.break_locks(file);
        Ok(())
    }

    /// Ends all byte-range locks outside forks, since even an unchanged file may be the lock of others. Their holders
    /// can no longer write to those others either, such as a database's write-ahead log.
    pub fn break_live_locks(&self, transaction: &mut Transaction<'_>) -> Result<()> {
        let (opens, is_live) = (&self.opens, |file: &Located| file.version == Version::LIVE);
        let locking = opens.with_locks(|locks| Vec::from_iter(locks.openings().filter(|it| is_live(&it.0))));
        let locked = locking.iter().map(|it| it.0).chain(opens.grace.files().into_iter().filter(is_live));
        let locked = HashSet::from_iter(locked);
        for lease in self.clients.all() {
            let mut own = lease.locked_files().into_iter().filter(|file| locked.contains(file));
            own.try_for_each(|file| lease.evict(transaction, opens, file))?;
        }
        locking.iter().for_each(|&(_, agent, open)| opens.close(agent, open));
        let holders = HashSet::from_iter(locking.iter().map(|it| it.1));
        holders.into_iter().for_each(|agent| opens.fence(agent, Version::LIVE));
        Ok(())
    }

    /// Ends all expired leases if they hold an eighth of a table that is full, and says whether they did. Less would
    /// not help much, and any client can reach its own limit.
    pub fn release_hoarders(&self, table: Table) -> bool {
        let expired = HashSet::from_iter(self.clients.expired().iter().map(|lease| lease.agent));
        let (held, limit) = match table {
            _ if expired.is_empty() => return false,
            Table::Clients => (expired.len(), limits::CLIENT_LEASES),
            Table::Opens => (expired.iter().map(|agent| self.opens.count_of(*agent)).sum(), limits::OPENS),
            Table::Locks => {
                let count = |locks: &mut Locks| locks.openings().filter(|it| expired.contains(&it.1)).count();
                (self.opens.with_locks(count), limits::LOCKS)
            }
        };
        held >= limit / 8 && self.clients.release_expired()
    }

    /// Takes files from those of their holders whose leases have expired, and says whether there were any.
    pub async fn evict_expired(&self, store: &Store, holders: &[(AgentId, Located)]) -> Result<bool> {
        let expired = |agent| self.clients.of_agent(agent).filter(|lease| lease.has_expired());
        let held = Vec::from_iter(holders.iter().filter_map(|&(agent, file)| Some((expired(agent)?, file))));
        if held.is_empty() {
            return Ok(false);
        }
        store.ready().await?;
        store.change(|transaction| {
            // A client may have come back during the wait.
            let mut held = held.iter().filter(|(lease, _)| lease.has_expired());
            held.try_for_each(|(lease, file)| lease.evict(transaction, &self.opens, *file))
        })?;
        store.log.synced().await.map(|()| true)
    }

    /// Takes openings, instances and locks from clients that have lost the access through which they got them.
    /// Their own requests are refused anyway. This frees the space and the locks that others wait for.
    pub fn end_lapsed(&self, store: &Store) -> Result<()> {
        let Self { opens, instances, clients, .. } = self;
        self.isolations.sweep(store);
        self.journals.sweep();
        let has_left = |view: ViewId, object: Located| {
            store.read(|index| {
                let Some(view) = View::load_live(index, view)? else { return Ok(true) };
                Inode::find(&index.of(view.tree()), object.id)?
                    .map_or(Ok(true), |inode| Ok(!view.holds(index, &inode)?))
            })
        };
        opens.close_views(|view| store.read(|index| Ok(View::load_live(index, view)?.is_none())))?;
        opens.unlock_moved(has_left, |agent, file| {
            let Some(lease) = clients.of_agent(agent) else { return Ok(()) };
            store.change(|transaction| lease.evict(transaction, opens, file))?;
            may_block(|| store.log.sync())
        })?;
        for instance in instances.held() {
            let (view, object) = (instance.original.view, instance.locked());
            if has_left(view, object)? && opens.hold(instance.agent, view, object) == Hold::None {
                instance.end(Error::Lapsed);
            }
        }
        Ok(())
    }
}
