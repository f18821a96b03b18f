//! Forks, and what they count for in quotas.
//!
//! A fork is a grant, and a layer of records over a pinned epoch. Expiry, revocation, quotas and listing come with the
//! grant. Objects keep their ids, so a merge is a three-way comparison of the keys in the layer.

use helixfs_store::format::{Epoch, RawKey, Tree, Version, keys};
use helixfs_store::{Index, Transaction, history};
use helixfs_wire::{GrantId, Result, Usage};

/// `makers` are the ancestors of its grant.
pub fn create(transaction: &mut Transaction<'_>, fork: GrantId, makers: Vec<GrantId>) -> Result<()> {
    makers.iter().try_for_each(|maker| transaction.add_to_count(keys::fork_count(*maker), 1).map(drop))?;
    transaction.put(keys::fork(fork), &makers)
}

/// Whether a tree can still be changed.
pub fn is_live(index: &Index<'_>, tree: Tree) -> Result<bool> {
    Ok(match tree {
        Tree::Fork { grant, .. } => index.get(&keys::fork(grant))?.is_some(),
        tree => tree == Tree::Live,
    })
}

/// Ends a fork, and leaves its records for the pruner.
pub fn end(transaction: &mut Transaction<'_>, fork: GrantId, base: Epoch) -> Result<()> {
    charge(transaction, fork, Usage::default(), usage(transaction, fork)?)?;
    for maker in transaction.require(&keys::fork(fork))? {
        transaction.add_to_count(keys::fork_count(maker), -1)?;
    }
    transaction.remove(keys::fork(fork))?;
    transaction.put(keys::ended_fork(fork), &())?;
    history::unpin(transaction, base)
}

/// What a fork holds of its own, or all forks that descend from a grant.
pub fn usage(index: &Index<'_>, grant: GrantId) -> Result<Usage> {
    index.get_or_default(&keys::forked(grant))
}

pub fn charge(transaction: &mut Transaction<'_>, fork: GrantId, added: Usage, taken: Usage) -> Result<()> {
    if added == taken {
        return Ok(());
    }
    for grant in transaction.require(&keys::fork(fork))?.into_iter().chain([fork]) {
        match (usage(transaction, grant)? + added).less(taken) {
            nothing if nothing == Usage::default() => transaction.remove(keys::forked(grant))?,
            usage => transaction.put(keys::forked(grant), &usage)?,
        }
    }
    Ok(())
}

/// Up to `limit` keys that a fork has changed in these tables, in order, after `after`.
pub fn changed_keys(
    index: &Index<'_>,
    fork: GrantId,
    tables: &[u8],
    after: Option<&RawKey>,
    limit: usize,
) -> Result<Vec<RawKey>> {
    let mut keys = Vec::new();
    for start in RawKey::starts(tables, after) {
        for record in index.records().scan(start.into_version(Version(fork.0)), u64::MAX)? {
            if keys.len() == limit {
                return Ok(keys);
            }
            keys.extend(Some(record?.0.as_live()).filter(|key| Some(key) != after));
        }
    }
    Ok(keys)
}
