//! The commits that a mirror has on its disk and has yet to apply.
//!
//! The primary ships its log before it has synced it, so a mirror may get ahead of a primary that then loses its power.
//! A commit is therefore applied only once the primary has confirmed it as stable, or the mirror takes over.

use std::collections::VecDeque;

use helixfs_store::format::tables::NODES;
use helixfs_store::format::{
    Address, RUN_CHANGES_FILE, RawKey, RunChange, TermState, TreeNode, keys, predates,
};
use helixfs_store::index::{self, Value};
use helixfs_store::log::{ExtentWriter, Segments, Spool};
use helixfs_store::{Store, changes_in};
use helixfs_wire::{Error, Extent, Point, Result};

use super::room::Allowance;
use crate::fs::content::Extents;
use crate::limits;
use crate::replication::notes;

pub struct Commit {
    pub changes: Vec<(RawKey, Value)>,
    pub point: Point,
    bytes: usize,
}

pub struct Backlog {
    spool: Spool,
    allowance: Allowance,
    /// The run that the spool has reached, and the changes of run on the way there.
    run: [u8; 8],
    run_changes: Vec<RunChange>,
    /// The last commit that has been taken out to be applied.
    taken: Point,
    commits: VecDeque<Commit>,
    bytes: usize,
    /// How many of the commits count as received. The next names blocks in the archive that have yet to be fetched.
    whole: usize,
    confirmed: Address,
}

/// Where the next shipment starts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cursor {
    pub run: [u8; 8],
    pub from: Address,
    pub received: Point,
    pub is_confirmed: bool,
}

pub fn foreign_history() -> Error {
    Error::invalid(
        "its copy is not of the primary's history, as after a restore; promote it, or add it again with --refill",
    )
}

/// Drops what a mirror's folder has of the log beyond a point.
pub fn discard(segments: &Segments, end: Address) -> Result<()> {
    segments.cut_back(end).and_then(|()| notes::remove(segments.disk(), RUN_CHANGES_FILE))
}

impl Backlog {
    /// Reads the log that follows what has been applied.
    pub fn open(store: &Store) -> Result<Self> {
        let (log, taken) = (&store.log, store.read(|index| index.require(&keys::copied()))?);
        let mut stored: Vec<RunChange> =
            notes::read(log.segments.disk(), RUN_CHANGES_FILE)?.unwrap_or_default();
        let (start, (allowance, run_changes, commits, bytes, whole)) =
            (Address(taken.log), Default::default());
        let (spool, run, confirmed) = (Spool::at(log, start), taken.run, start);
        let mut backlog =
            Self { spool, allowance, run, run_changes, taken, commits, bytes, whole, confirmed };
        log.segments.sync_from(start)?;
        loop {
            let change = stored.extract_if(.., |change| change.from == backlog.run).next();
            backlog.check(store, change.map_or(Address(u64::MAX), |change| change.end))?;
            match change {
                Some(change) if backlog.spool.checked() >= change.end && change.start >= change.end => {
                    backlog.enter(store, change)
                }
                Some(_) => break backlog.store_run_changes(store)?,
                None => break,
            }
        }
        backlog.lacking(store).map(|_| backlog)
    }

    fn enter(&mut self, store: &Store, change: RunChange) {
        self.run_changes.push(change);
        (self.run, self.spool) = (change.to, Spool::at(&store.log, change.start));
    }

    fn store_run_changes(&self, store: &Store) -> Result<()> {
        notes::write(store.log.segments.disk(), RUN_CHANGES_FILE, &self.run_changes)
    }

    fn point_before(&self, count: usize) -> Point {
        count.checked_sub(1).map_or(self.taken, |last| self.commits[last].point)
    }

    pub fn cursor(&self) -> Cursor {
        let received = self.point_before(self.whole);
        Cursor {
            run: self.run,
            from: self.spool.checked(),
            received,
            is_confirmed: received.log <= self.confirmed.0,
        }
    }

    pub fn is_full(&self) -> bool {
        self.bytes > limits::BACKLOG_BYTES
    }

    fn check(&mut self, store: &Store, until: Address) -> Result<()> {
        for (payload, end) in self.spool.check(&store.log, until)? {
            let (changes, mut cold) = (changes_in(&payload)?, self.point_before(self.commits.len()).cold);
            if let Some((_, Some(state))) = changes.iter().find(|(key, _)| *key == keys::term_state().raw) {
                cold = index::decode::<TermState>(state)?.cold_head.0;
            }
            let point = Point { run: self.run, log: end.0, cold };
            self.bytes += payload.len();
            self.commits.push_back(Commit { changes, point, bytes: payload.len() });
        }
        Ok(())
    }

    pub fn write(&mut self, store: &Store, at: Address, bytes: &[u8]) -> Result<()> {
        self.allowance.take_data(store.log.segments.disk(), bytes.len() as u64)?;
        self.spool.write(&store.log, at, bytes)
    }

    /// Syncs and checks what has been written up to `end`. It fails as stale if that is not the log.
    pub fn finish(&mut self, store: &Store, end: Address) -> Result<()> {
        self.spool.sync(&store.log)?;
        self.check(store, end)?;
        if self.spool.checked() >= end { Ok(()) } else { Err(Error::Stale) }
    }

    /// The blocks that the next commit needs from the archive. They never pass through the log.
    pub fn lacking(&mut self, store: &Store) -> Result<Vec<Extent>> {
        while let Some(commit) = self.commits.get(self.whole) {
            let before = self.point_before(self.whole);
            if commit.point.cold != before.cold {
                let (writer, mut lacking) =
                    (ExtentWriter::new(&store.log.segments, store.log.salt()), Vec::new());
                for extent in extents_in(&commit.changes)? {
                    let is_new =
                        Address(extent.address).segment().is_cold() && !predates(extent.address, before);
                    lacking.extend((is_new && !writer.holds(extent, true)?).then_some(extent));
                }
                if !lacking.is_empty() {
                    return Ok(lacking);
                }
                writer.sync()?;
            }
            self.whole += 1;
        }
        Ok(Vec::new())
    }

    /// The primary has all that has been received in its history, and that is stable up to this address.
    pub fn confirm(&mut self, stable: Address) {
        self.confirmed = self.confirmed.max(stable.min(Address(self.point_before(self.whole).log)));
    }

    /// Goes on in the primary's next run.
    pub fn change_run(&mut self, store: &Store, change: RunChange) -> Result<()> {
        if change.end < self.confirmed || change.start < change.end {
            return Err(foreign_history());
        }
        if self.run_changes.len() == limits::RUN_CHANGES {
            return Err(Error::Stale);
        }
        self.cut_back(store, change.end)?;
        self.enter(store, change);
        self.store_run_changes(store)
    }

    /// Gives up what has not been confirmed, for a primary that does not know it.
    pub fn rewind(&mut self, store: &Store) -> Result<()> {
        let last = self.point_before(self.commits.partition_point(|it| it.point.log <= self.confirmed.0));
        if (last.run, Address(last.log)) == (self.run, self.spool.checked()) {
            return Err(foreign_history());
        }
        self.end_at(store, last)
    }

    fn end_at(&mut self, store: &Store, last: Point) -> Result<()> {
        self.cut_back(store, Address(last.log))?;
        self.run_changes.retain(|change| change.start.0 < last.log);
        (self.run, self.spool) = (last.run, Spool::at(&store.log, Address(last.log)));
        self.store_run_changes(store)
    }

    fn cut_back(&mut self, store: &Store, end: Address) -> Result<()> {
        self.commits.retain(|commit| commit.point.log <= end.0);
        (self.bytes, self.whole) =
            (self.commits.iter().map(|it| it.bytes).sum(), self.whole.min(self.commits.len()));
        store.log.segments.cut_back(end)
    }

    pub fn has_confirmed(&self) -> bool {
        self.taken.log < self.confirmed.0
    }

    /// Takes out the commits that may be applied.
    pub fn take_confirmed(&mut self) -> Vec<Commit> {
        let count = self.commits.partition_point(|commit| commit.point.log <= self.confirmed.0);
        (self.taken, self.whole) = (self.point_before(count), self.whole - count);
        self.commits.drain(..count).inspect(|commit| self.bytes -= commit.bytes).collect()
    }

    /// Takes out all that has been received, for a mirror that takes over.
    pub fn take_all(mut self, store: &Store) -> Result<Vec<Commit>> {
        self.end_at(store, self.point_before(self.whole)).map(|()| self.commits.into())
    }

    /// The index file has all up to this point, so a start no longer passes the changes of run before it.
    pub fn note_checkpoint(&mut self, point: Point) {
        self.run_changes.retain(|change| change.start.0 >= point.log);
    }
}

fn extents_in(changes: &[(RawKey, Value)]) -> Result<Vec<Extent>> {
    let (mut found, mut extents) = (Extents::default(), Vec::new());
    for (key, node) in changes.iter().filter(|(key, _)| key.table == NODES) {
        let Some(node) = node else { continue };
        extents.extend(found.add_node(key.id, &index::decode::<TreeNode>(node)?.body));
    }
    extents.extend(found.finish());
    Ok(extents)
}
