//! The latest changes below each watched folder. They are in memory, so no reader can hold a writer up: one that falls
//! too far behind is told that it has missed some.

mod changes;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use helixfs_net::{Allocation, FairShare};
use helixfs_store::Transaction;
use helixfs_wire::op::{ChangePage, Cursor};
use helixfs_wire::{Difference, DifferenceKind, Error, GrantId, ObjectId, Result, ViewId};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::subscribers::Subscribers;
use crate::access::View;
use crate::limits;

pub struct Journals {
    /// Taken after the store's lock, and before any journal's own.
    all: Mutex<Vec<Arc<Journal>>>,
    subscribers: Subscribers<Journal>,
    capacity: FairShare<GrantId>,
}

/// It belongs to one view, so it has nothing that the view could not see, or from before it existed.
pub struct Journal {
    id: u64,
    view: ViewId,
    top: ObjectId,
    share: GrantId,
    state: Mutex<State>,
    pub news: Notify,
    _allocation: Allocation,
}

struct State {
    /// The position of the first change.
    first: u64,
    changes: VecDeque<Difference>,
    bytes: usize,
    /// No change from this position on has been read.
    unread: u64,
    read_at: Instant,
}

fn cost(change: &Difference) -> usize {
    size_of::<Difference>() + change.path.len()
}

impl State {
    fn end(&self) -> u64 {
        self.first + self.changes.len() as u64
    }

    fn push(&mut self, change: Difference) {
        // A large write is many small ones.
        let is_repeat = change.kind == DifferenceKind::Modified && self.changes.back() == Some(&change);
        if !is_repeat || self.unread >= self.end() {
            self.bytes += cost(&change);
            self.changes.push_back(change);
        }
    }

    fn drop_oldest(&mut self, count: usize) {
        self.bytes -= self.changes.drain(..count).map(|change| cost(&change)).sum::<usize>();
        self.changes.shrink_to(2 * self.changes.len());
        self.first += count as u64;
    }

    /// Every cursor so far has missed something.
    fn note_gap(&mut self) {
        self.drop_oldest(self.changes.len());
        self.first += 1;
    }
}

impl Journal {
    pub fn read(&self, since: Option<Cursor>) -> ChangePage {
        let mut state = self.state.lock();
        let position = match since {
            Some(since) if since.journal == self.id => since.position.clamp(state.first, state.end()),
            _ => state.end(),
        };
        let (unread, mut bytes) = (state.changes.range((position - state.first) as usize..), 0);
        let fits = |change: &&Difference| {
            bytes += cost(change);
            bytes - cost(change) < limits::PAGE_PATH_BYTES
        };
        let changes = Vec::from_iter(unread.take_while(fits).cloned());
        (state.unread, state.read_at) = (state.unread.max(position + changes.len() as u64), Instant::now());
        ChangePage { start: Cursor { journal: self.id, position }, changes }
    }
}

impl Default for Journals {
    fn default() -> Self {
        Self {
            all: Mutex::default(),
            subscribers: Subscribers::default(),
            capacity: FairShare::new(limits::JOURNALS),
        }
    }
}

impl Journals {
    /// Starts the journal if there is none. Call it under the store's lock.
    pub fn of(&self, view: &View, top: ObjectId) -> Result<Arc<Journal>> {
        let (mut all, share) = (self.all.lock(), view.lineage.top_share());
        if let Some(journal) = all.iter().find(|journal| (journal.view, journal.top) == (view.id, top)) {
            return Ok(Arc::clone(journal));
        }
        let make_room = |is_meant: &dyn Fn(&Journal) -> bool| {
            all.retain(|it| !is_meant(it) || it.state.lock().read_at.elapsed() < limits::JOURNAL_IDLENESS);
            self.capacity.take(share)
        };
        let choices: [&dyn Fn(&Journal) -> bool; 3] =
            [&|_| false, &|journal| journal.share == share, &|_| true];
        let _allocation =
            choices.into_iter().find_map(make_room).ok_or_else(|| Error::too_many("watched folders"))?;
        let state =
            State { first: 0, changes: VecDeque::new(), bytes: 0, unread: 0, read_at: Instant::now() };
        let (id, state, news) = (u64::from_le_bytes(helixfs_wire::random()?), state.into(), Notify::new());
        let journal = Arc::new(Journal { id, view: view.id, top, share, state, news, _allocation });
        self.subscribers.add(view.tree(), top, &journal);
        all.push(Arc::clone(&journal));
        Ok(journal)
    }

    /// Call it just before the transaction commits.
    pub fn record(&self, transaction: &mut Transaction<'_>) {
        let affected = self.subscribers.affected(transaction);
        if affected.is_empty() {
            return;
        }
        let watched = Vec::from_iter(affected.iter().map(|journal| (journal.view, journal.top)));
        for (journal, changes) in affected.iter().zip(changes::seen_by(transaction, &watched)) {
            let mut state = journal.state.lock();
            match changes {
                Some(changes) => changes.iter().for_each(|change| state.push(change.clone())),
                None => state.note_gap(),
            }
            journal.news.notify_waiters();
        }
        // The largest loses its oldest changes, so a busy folder costs a quiet one nothing.
        let (all, bytes) = (self.all.lock(), |journal: &&Arc<Journal>| journal.state.lock().bytes);
        while all.iter().map(|journal| bytes(&journal)).sum::<usize>() > limits::JOURNAL_BYTES
            && let Some(mut state) = all.iter().max_by_key(bytes).map(|largest| largest.state.lock())
        {
            let count = state.changes.len().div_ceil(8);
            state.drop_oldest(count);
        }
    }

    /// Ends those that nobody has read for long, or at all soon if their readers would have missed something anyway.
    pub fn sweep(&self) {
        self.all.lock().retain(|journal| {
            let state = journal.state.lock();
            let lifetime =
                if state.unread < state.first { limits::JOURNAL_IDLENESS } else { limits::JOURNAL_LIFETIME };
            state.read_at.elapsed() < lifetime
        });
        self.subscribers.retain(|_| true);
    }
}
