//! The runs that make up a volume's history. They show whether a backup or a mirror is of that history.

use helixfs_wire::{Point, Result};

use super::Transaction;
use crate::format::{Address, Run, keys};
use crate::index::{self, Index, Records};
use crate::limits;

pub fn all(index: &Index<'_>) -> Result<Vec<Run>> {
    index.get_or_default(&keys::runs())
}

pub fn current(index: &Index<'_>) -> Result<Option<Run>> {
    let runs = index.get_shared(&keys::runs())?;
    Ok(runs.and_then(|runs| runs.last().copied()).filter(|run| run.end.is_none()))
}

/// Ends the current run, if there is one, at `end`.
pub fn close(transaction: &mut Transaction<'_>, end: Address) -> Result<()> {
    let mut runs = all(transaction)?;
    let Some(last) = runs.last_mut().filter(|last| last.end.is_none()) else { return Ok(()) };
    last.end = Some(end);
    transaction.put(keys::runs(), &runs)
}

/// Notes that changes have followed the last run which are in no run.
pub fn note_gap(transaction: &mut Transaction<'_>) -> Result<()> {
    let mut runs = all(transaction)?;
    runs.last_mut().into_iter().for_each(|last| last.is_rebuilt = true);
    transaction.put(keys::runs(), &runs)
}

/// Starts a run with this transaction, unless there is one.
pub fn ensure(transaction: &mut Transaction<'_>) -> Result<()> {
    if current(transaction)?.is_some() {
        return Ok(());
    }
    let (mut runs, start) = (all(transaction)?, transaction.log.committed());
    runs.push(Run { id: helixfs_wire::random()?, start, end: None, is_rebuilt: false });
    runs.drain(..runs.len().saturating_sub(limits::RUNS));
    transaction.put(keys::runs(), &runs)
}

/// Marks the last run as rebuilt, in records that are about to become the index without passing through the log.
pub(crate) fn note_rebuild(records: &mut Records, head: Address) -> Result<()> {
    let key = keys::runs().raw;
    let Some(mut runs) = records.get(&key, index::decode::<Vec<Run>>)? else { return Ok(()) };
    if let Some(last) = runs.last_mut() {
        (last.end, last.is_rebuilt) = (last.end.or(Some(head)), true);
    }
    records.set(key, Some(index::encode(&runs)?.into()));
    Ok(())
}

/// The run in which `point` lies and all later ones, or none if the point is not in this volume's history.
pub fn since(index: &Index<'_>, point: Point, committed: Address) -> Result<Vec<Run>> {
    Ok(all(index)?.into_iter().skip_while(|run| !run.has(point, committed)).collect())
}
