//! The records of transactions that are in doubt, or committed and not known to all.
//!
//! A client can leave these behind on purpose. Each counts against the share at the top of its lineage,
//! so that one holder cannot use up the table.

use helixfs_store::format::{Key, OWNER_GRANT, UnfinishedRecord, keys};
use helixfs_store::{Index, Transaction};
use helixfs_wire::{Error, Result, Unfinished};

use crate::access::Lineage;
use crate::limits;

pub fn add(transaction: &mut Transaction<'_>, key: Key<UnfinishedRecord>, record: Unfinished) -> Result<()> {
    let account = Lineage::even_if_revoked(transaction, record.by, &[])?.top_share();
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

pub fn are_any(index: &Index<'_>) -> Result<bool> {
    Ok(index.get(&keys::unfinished_of(OWNER_GRANT))?.is_some())
}
