//! Frees the records of ended forks, and of epochs that nothing pins any more.

use helixfs_store::format::tables::{self, TREE_TABLES};
use helixfs_store::format::{Body, Epoch, Object, RawKey, Version, keys};
use helixfs_store::{Transaction, Until, history, index};
use helixfs_wire::{Error, GrantId, Result};

use crate::access::grants;
use crate::fs::{content, forks};
use crate::limits::BACKGROUND_BATCH;

/// Where the last batch of each kind stopped. It only saves looking at the same records again.
#[derive(Clone, Default)]
pub struct Pruner {
    fork: Option<(GrantId, RawKey)>,
    epoch: Option<(Epoch, RawKey)>,
}

impl Pruner {
    /// Does one batch, and says whether there was anything to do.
    pub fn prune_forks(&mut self, transaction: &mut Transaction<'_>) -> Result<bool> {
        let ended = transaction.scan(&keys::ended_fork(GrantId(0)), Until::EndOfTable, 1)?.pop();
        let Some(fork) = ended.map(|(key, ())| GrantId(key.id)) else { return Ok(false) };
        let after = self.fork.take().filter(|(earlier, _)| *earlier == fork).map(|(_, key)| key);
        let mut batch =
            forks::changed_keys(transaction, fork, &TREE_TABLES, after.as_ref(), BACKGROUND_BATCH)?;
        for key in &batch {
            let record = history::take(transaction, key.in_version(Version(fork.0)))?;
            release(transaction, key, record)?;
        }
        if batch.len() < BACKGROUND_BATCH {
            transaction.remove(keys::ended_fork(fork))?;
        }
        self.fork = batch.pop().map(|key| (fork, key));
        Ok(true)
    }

    /// Only records that were superseded between an unpinned epoch and the next pin can have become
    /// free, so the work follows the changes in that time.
    pub fn prune_past(&mut self, transaction: &mut Transaction<'_>) -> Result<bool> {
        let unpinned = transaction.scan(&keys::unpinned(Epoch(0)), Until::EndOfTable, 2)?;
        let Some((first, ())) = unpinned.first().filter(|_| transaction.timeline.rewind.is_none()) else {
            return Ok(false);
        };
        let epoch = Epoch(first.id);
        if let Some((key, ())) =
            transaction.scan(&keys::snapshot_share(epoch, GrantId(0)), Until::EndOfId, 1)?.pop()
        {
            return grants::revoke(transaction, GrantId(key.number(0))).map(|_| true);
        }
        let resumed = self.epoch.take().filter(|(earlier, _)| *earlier == epoch).map(|(_, key)| key);
        let start = keys::superseded_from(epoch.next(), resumed);
        // Records beyond the next unpinned epoch are pruned with that epoch.
        let until = unpinned.get(1).map_or(Until::EndOfTable, |(next, ())| Until::Id(next.id));
        let batch = transaction.scan(&start, until, BACKGROUND_BATCH)?;
        let mut is_done = batch.len() < BACKGROUND_BATCH;
        for (listed, born) in &batch {
            match history::pin_before(transaction, Epoch(listed.id))? {
                Some(pin) if pin >= *born => is_done |= pin > epoch,
                pin => {
                    is_done |= pin > Some(epoch);
                    let key = RawKey::decode(&listed.tail)
                        .ok_or_else(|| Error::Damaged("a key is cut short".into()))?;
                    let record = history::forget(transaction, &key, Epoch(listed.id))?;
                    release(transaction, &key, record)?;
                }
            }
        }
        if is_done {
            transaction.remove(keys::unpinned(epoch))?;
        } else {
            self.epoch = batch.last().map(|(key, _)| (epoch, key.clone()));
        }
        Ok(true)
    }
}

/// Each stored record of a file holds a reference to its content.
fn release(transaction: &mut Transaction<'_>, key: &RawKey, record: Option<Vec<u8>>) -> Result<()> {
    let object = record.filter(|_| key.table == tables::OBJECTS).as_deref().map(index::decode::<Object>);
    match object.transpose()?.map(|object| object.body) {
        Some(Body::File(file)) => content::discard(transaction, file.content),
        _ => Ok(()),
    }
}
