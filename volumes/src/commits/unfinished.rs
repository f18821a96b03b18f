//! The records of transactions that are in doubt, or committed and not known to all.
//!
//! A client can leave these behind on purpose. Each counts against the share at the top of its lineage,
//! so that one holder cannot use up the table.

use helixfs_store::Transaction;
use helixfs_store::format::{Key, OWNER_GRANT, UnfinishedRecord, keys};
use helixfs_store::index::Index;
use helixfs_wire::{Error, GrantId, Result, TransactionId, Unfinished};

use crate::limits;

/// The bytes of a transaction's number that date it.
const DATE: std::ops::Range<usize> = 12..16;

pub fn add(transaction: &mut Transaction<'_>, key: Key<UnfinishedRecord>, record: Unfinished) -> Result<()> {
    let account = account_of(transaction, record.by)?;
    let mut is_full =
        |by, most| transaction.add_to_count(keys::unfinished_of(by), 1).map(|count| count > most);
    if is_full(OWNER_GRANT, limits::UNFINISHED)?
        || (account != OWNER_GRANT && is_full(account, limits::UNFINISHED_PER_SHARE)?)
    {
        return Err(Error::too_many("unfinished transactions; see `helixfs txn list`"));
    }
    transaction.put(key, &UnfinishedRecord { record, account })
}

pub fn remove(transaction: &mut Transaction<'_>, key: Key<UnfinishedRecord>) -> Result<()> {
    let account = transaction.require(&key)?.account;
    transaction.add_to_count(keys::unfinished_of(OWNER_GRANT), -1)?;
    if account != OWNER_GRANT {
        transaction.add_to_count(keys::unfinished_of(account), -1)?;
    }
    transaction.remove(key)
}

/// Marks a new transaction as begun since the volume last lost any decisions.
pub fn date(index: &Index<'_>, id: &mut TransactionId) -> Result<()> {
    id.number[DATE].copy_from_slice(&index.require(&keys::totals())?.decisions_lost_at.to_be_bytes());
    Ok(())
}

/// Whether a decision to commit it would be here, if there had been one.
pub fn is_remembered(index: &Index<'_>, id: TransactionId) -> Result<bool> {
    Ok(id.number[DATE] >= index.require(&keys::totals())?.decisions_lost_at.to_be_bytes()[..])
}

pub fn are_any(index: &Index<'_>) -> Result<bool> {
    Ok(index.get(&keys::unfinished_of(OWNER_GRANT))?.is_some())
}

fn account_of(index: &Index<'_>, mut grant: GrantId) -> Result<GrantId> {
    for _ in 0..limits::GRANT_ANCESTORS {
        match index.require_shared(&keys::grant(grant))?.parent {
            Some(parent) if parent != OWNER_GRANT => grant = parent,
            _ => break,
        }
    }
    Ok(grant)
}
