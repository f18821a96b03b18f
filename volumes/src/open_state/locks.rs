//! Advisory byte-range locks, with the merging and splitting of fcntl(2).

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use helixfs_net::is_fair;
use helixfs_store::format::Located;
use helixfs_wire::{ByteLock, Error, GrantId, LockKind, LockOwner, OpenId, Result, Span};

use crate::limits;

/// Tells one client's opens and locks from another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AgentId(pub u64);

impl AgentId {
    pub fn fresh() -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        Self(LAST.fetch_add(1, Relaxed))
    }
}

/// Which of its agent's other locks are in the way of a new one.
#[derive(Clone, Copy)]
pub enum OwnLocks {
    /// Those of all other owners.
    Apart,
    /// All but those taken through this opening. Processes that share an opening are on one machine, whose kernel has
    /// already decided between them. One of them may even have dropped another's lock with flock(2).
    Sharing(OpenId),
    /// None, as the new lock takes their place.
    Reclaimed,
}

#[derive(Default)]
pub struct Locks {
    by_file: HashMap<Located, Vec<Held>>,
    count: usize,
    by_share: HashMap<GrantId, usize>,
}

#[derive(Clone)]
struct Held {
    agent: AgentId,
    open: OpenId,
    share: GrantId,
    lock: ByteLock,
}

impl Held {
    fn belongs_to(&self, agent: AgentId, owner: &LockOwner) -> bool {
        self.agent == agent && self.lock.owner == *owner
    }

    fn with_span(&self, first: u64, last: u64) -> Self {
        let mut part = self.clone();
        part.lock.span = Span { first, last };
        part
    }
}

impl Locks {
    /// The locks of others that stand in the way of `wanted`, and their holders.
    pub fn conflicts(
        &self,
        file: Located,
        agent: AgentId,
        own_locks: OwnLocks,
        wanted: &ByteLock,
    ) -> impl Iterator<Item = (AgentId, &ByteLock)> {
        let others = self.by_file.get(&file).into_iter().flatten().filter(move |held| match own_locks {
            OwnLocks::Reclaimed => held.agent != agent,
            OwnLocks::Sharing(open) if (held.agent, held.open) == (agent, open) => false,
            OwnLocks::Sharing(_) | OwnLocks::Apart => !held.belongs_to(agent, &wanted.owner),
        });
        others.map(|held| (held.agent, &held.lock)).filter(|(_, held)| {
            held.span.overlaps(wanted.span) && [held.kind, wanted.kind].contains(&LockKind::Exclusive)
        })
    }

    /// Takes a lock that has no conflict, in place of whatever its owner held in its span.
    pub fn take(
        &mut self,
        file: Located,
        (agent, open, share): (AgentId, OpenId, GrantId),
        mut lock: ByteLock,
    ) -> Result<()> {
        let mut held = self.without(file, agent, &lock.owner, lock.span);
        held.retain(|other| {
            let (ours, theirs) = (lock.span, other.lock.span);
            let touches = theirs.last.checked_add(1) == Some(ours.first)
                || ours.last.checked_add(1) == Some(theirs.first);
            let merges = touches
                && other.open == open
                && other.lock.kind == lock.kind
                && other.belongs_to(agent, &lock.owner);
            if merges {
                lock.span = Span { first: ours.first.min(theirs.first), last: ours.last.max(theirs.last) };
            }
            !merges
        });
        held.push(Held { agent, open, share, lock });
        self.replace_within_limits(file, held, Some(share))
    }

    pub fn release(&mut self, file: Located, agent: AgentId, owner: &LockOwner, span: Span) -> Result<()> {
        let mut held = self.by_file.get(&file).into_iter().flatten();
        let cut = held.find(|held| held.belongs_to(agent, owner) && held.lock.span.overlaps(span));
        self.replace_within_limits(file, self.without(file, agent, owner, span), cut.map(|held| held.share))
    }

    /// Drops the locks taken through one opening, and says whether the file had any at all, since
    /// only then can a request be waiting.
    pub fn close(&mut self, file: Located, agent: AgentId, open: OpenId) -> bool {
        let Some(held) = self.by_file.get(&file) else { return false };
        let others = held.iter().filter(|held| (held.agent, held.open) != (agent, open));
        self.replace(file, others.cloned().collect());
        true
    }

    /// The opening behind each lock on a file.
    pub fn openings_of(&self, file: Located) -> impl Iterator<Item = (AgentId, OpenId)> {
        self.by_file.get(&file).into_iter().flatten().map(|held| (held.agent, held.open))
    }

    pub fn of_agent(&self, file: Located, agent: AgentId) -> impl Iterator<Item = &ByteLock> {
        let held = self.by_file.get(&file).into_iter().flatten();
        held.filter(move |held| held.agent == agent).map(|held| &held.lock)
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn files(&self) -> impl Iterator<Item = Located> {
        self.by_file.keys().copied()
    }

    /// The opening behind each lock.
    pub fn openings(&self) -> impl Iterator<Item = (Located, AgentId, OpenId)> {
        self.by_file.iter().flat_map(|(file, held)| held.iter().map(|held| (*file, held.agent, held.open)))
    }

    /// The file's locks with `span` cut out of one owner's.
    fn without(&self, file: Located, agent: AgentId, owner: &LockOwner, span: Span) -> Vec<Held> {
        let mut kept = Vec::new();
        for held in self.by_file.get(&file).into_iter().flatten() {
            let Span { first, last } = held.lock.span;
            if !held.belongs_to(agent, owner) || !held.lock.span.overlaps(span) {
                kept.push(held.clone());
                continue;
            }
            kept.extend((first < span.first).then(|| held.with_span(first, span.first - 1)));
            kept.extend((last > span.last).then(|| held.with_span(span.last + 1, last)));
        }
        kept
    }

    /// Any locks that this adds count against `share`.
    fn replace_within_limits(
        &mut self,
        file: Located,
        held: Vec<Held>,
        share: Option<GrantId>,
    ) -> Result<()> {
        let added = held.len().saturating_sub(self.by_file.get(&file).map_or(0, Vec::len));
        let own = share.and_then(|share| self.by_share.get(&share)).unwrap_or(&0);
        let fits =
            held.len() <= limits::LOCKS_PER_FILE && is_fair(own + added, self.count + added, limits::LOCKS);
        if added > 0 && !fits {
            return Err(Error::too_many("locks"));
        }
        self.replace(file, held);
        Ok(())
    }

    fn replace(&mut self, file: Located, held: Vec<Held>) {
        self.count += held.len();
        for run in held.chunk_by(|one, next| one.share == next.share) {
            *self.by_share.entry(run[0].share).or_default() += run.len();
        }
        let previous =
            if held.is_empty() { self.by_file.remove(&file) } else { self.by_file.insert(file, held) };
        for run in previous.unwrap_or_default().chunk_by(|one, next| one.share == next.share) {
            self.count -= run.len();
            if *self.by_share.entry(run[0].share).and_modify(|count| *count -= run.len()).or_default() == 0 {
                self.by_share.remove(&run[0].share);
            }
        }
    }
}

pub fn check_span(span: Span) -> Result<()> {
    if span.first <= span.last { Ok(()) } else { Err(Error::invalid("a range ends before it starts")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: Located =
        Located { version: helixfs_store::format::Version::LIVE, id: helixfs_wire::ObjectId(2) };
    const BYTES: usize = 12;

    /// Compares with a table of what each of three processes holds on each byte.
    #[test]
    fn locks_behave_as_if_kept_byte_by_byte() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut locks, mut model) = (Locks::default(), [[None; BYTES]; 3]);
        for _ in 0..5000 {
            let (process, first) = (random.usize(..3), random.usize(..BYTES));
            let last = random.usize(first..BYTES);
            let kind = if random.bool() { LockKind::Shared } else { LockKind::Exclusive };
            let owner = LockOwner { process: process as u32 % 2, host: Vec::new() };
            let (agent, span) =
                (AgentId(process as u64 / 2), Span { first: first as u64, last: last as u64 });
            let lock = ByteLock { kind, span, owner };

            let others =
                (0..3).filter(|other| *other != process).flat_map(|other| &model[other][first..=last]);
            let blocked = others.flatten().any(|&held| [held, kind].contains(&LockKind::Exclusive));
            assert_eq!(locks.conflicts(FILE, agent, OwnLocks::Apart, &lock).next().is_some(), blocked);
            if blocked || random.bool() {
                locks.release(FILE, agent, &lock.owner, span).unwrap();
                model[process][first..=last].fill(None);
            } else {
                locks.take(FILE, (agent, OpenId(0), GrantId(1)), lock).unwrap();
                model[process][first..=last].fill(Some(kind));
            }
            let runs = model.iter().flat_map(|bytes| bytes.chunk_by(|a, b| a == b));
            assert_eq!(locks.count, runs.filter(|run| run[0].is_some()).count());
            assert_eq!(locks.count, locks.by_share.values().sum::<usize>());
        }
    }
}
