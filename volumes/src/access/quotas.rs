//! A quota limits what lies below a grant's root, and binds only requests that come through that grant. The volume's
//! quota is on the owner's grant, and a user's is on their standing grant.

use helixfs_store::format::{Grant, SCRATCH, Tree, keys};
use helixfs_store::{Index, Transaction};
use helixfs_wire::{Error, GrantId, ObjectId, Quota, Result, Usage};

use super::lineage::Lineage;
use crate::fs::{Inode, directories, forks, usage_records};
use crate::limits;

/// The quotas that bind a request, with the usage that each had when it started.
#[derive(Clone, Default)]
pub struct Gauges(Vec<Gauge>);

#[derive(Clone, Copy)]
pub struct Gauge {
    /// `None` for the volume's limit on scratch copies.
    grant: Option<GrantId>,
    tree: Tree,
    root: ObjectId,
    pub quota: Quota,
    pub usage: Usage,
}

impl Gauges {
    pub fn read(index: &Index<'_>, lineage: &Lineage) -> Result<Self> {
        let limited = lineage.members().filter(|(_, grant)| grant.terms.quota != Quota::NONE);
        let gauges = limited.map(|(id, grant)| {
            let (&Grant { tree, root, .. }, quota) = (grant, grant.terms.quota);
            Ok(Gauge { grant: Some(id), tree, root, quota, usage: usage_of(index, id, grant)? })
        });
        gauges.collect::<Result<_>>().map(Self)
    }

    /// Adds the volume's one limit on the WC copies of clients that lack the right `w`.
    pub fn with_scratch(mut self, index: &Index<'_>) -> Result<Self> {
        let quota = Quota { bytes: Some(limits::SCRATCH_BYTES), objects: None };
        let usage = held_in(index, SCRATCH)?;
        self.0.push(Gauge { grant: None, tree: index.tree, root: SCRATCH, quota, usage });
        Ok(self)
    }

    /// A file with several names is charged under one of them. This picks a name that the quotas cover, so that the file
    /// cannot grow uncounted. The caller then saves the file.
    pub fn bring_in(&self, transaction: &mut Transaction<'_>, file: &mut Inode) -> Result<()> {
        self.0.iter().try_for_each(|gauge| directories::prefer_place_below(transaction, file, gauge.root))
    }

    /// Fails if the request has taken any quota past its limit, or further past it.
    pub fn check(&self, index: &Index<'_>) -> Result<()> {
        for gauge in &self.0 {
            let forked = gauge.grant.map(|grant| forked_from(index, grant, gauge.tree)).transpose()?;
            let usage = held_in(&index.of(gauge.tree), gauge.root)? + forked.unwrap_or_default();
            if !gauge.quota.allows(gauge.usage, usage) {
                return Err(Error::QuotaExceeded);
            }
        }
        Ok(())
    }

    /// The quotas that `inode` counts in. Beyond a link, that leaves out those of the share before the link.
    pub fn around(self, index: &Index<'_>, inode: &Inode) -> Result<Vec<Gauge>> {
        let mut around = Vec::new();
        for gauge in self.0 {
            let counts =
                gauge.root == inode.id || usage_records::counts_in(index, inode.account, gauge.root)?;
            around.extend(counts.then_some(gauge));
        }
        Ok(around)
    }
}

/// What a grant's share holds, with what the forks that were made from it have added.
pub fn usage_of(index: &Index<'_>, id: GrantId, grant: &Grant) -> Result<Usage> {
    Ok(held_in(&index.of(grant.tree), grant.root)? + forked_from(index, id, grant.tree)?)
}

/// Within a fork this is nothing, because the fork's own usage records count it.
fn forked_from(index: &Index<'_>, grant: GrantId, tree: Tree) -> Result<Usage> {
    if tree == Tree::Live { forks::usage(index, grant) } else { Ok(Usage::default()) }
}

fn held_in(index: &Index<'_>, root: ObjectId) -> Result<Usage> {
    match Inode::find(index, root)? {
        Some(inode) if inode.is_directory() => usage_records::usage_below(index, root),
        None if root == SCRATCH => Ok(index.get_or_default(&keys::usage_record(root))?.usage),
        inode => Ok(inode.map(|inode| inode.usage()).unwrap_or_default()),
    }
}
