//! The tree of grants. A grant allows only what all of its ancestors allow too.

use std::net::IpAddr;
use std::sync::Arc;

use helixfs_protocol::{Error, GrantId, ObjectId, Owner, Refusal, Result, Rights, Terms, Timestamp, ViewId};
use smallvec::SmallVec;

use crate::format::{Grant, OWNER_GRANT, keys};
use crate::index::{Index, Until};
use crate::objects::Inode;
use crate::store::Transaction;
use crate::{directories, limits, seals};

/// A grant and its ancestors, from itself up to the owner's.
pub struct Lineage(SmallVec<[(GrantId, Arc<Grant>); 4]>);

impl Lineage {
    pub fn load(index: &Index, id: GrantId) -> Result<Self> {
        let mut lineage = SmallVec::new();
        let mut next = Some(id);
        while let Some(id) = next {
            let Some(grant) =
                index.get_shared(&keys::grant(id))?.filter(|_| lineage.len() <= limits::GRANT_DEPTH)
            else {
                let was_issued = (1..=index.require(&keys::totals())?.last_grant).contains(&id.0);
                return Err(if was_issued { Refusal::Revoked } else { Refusal::Forged }.into());
            };
            next = grant.parent;
            lineage.push((id, grant));
        }
        Ok(Self(lineage))
    }

    pub fn of_view(index: &Index, view: ViewId) -> Result<Self> {
        Self::load(index, GrantId(view.0))
    }

    /// `None` if the view has been revoked or has expired.
    pub fn of_live_view(index: &Index, view: ViewId) -> Result<Option<Self>> {
        match Self::of_view(index, view) {
            Err(Error::Refused(_)) => Ok(None),
            lineage => Ok(Some(lineage?).filter(|lineage| !lineage.has_expired())),
        }
    }

    pub fn id(&self) -> GrantId {
        self.0[0].0
    }

    pub fn view(&self) -> ViewId {
        ViewId(self.id().0)
    }

    pub fn grant(&self) -> &Grant {
        &self.0[0].1
    }

    fn terms(&self) -> impl Iterator<Item = &Terms> {
        self.0.iter().map(|(_, grant)| &grant.terms)
    }

    pub fn rights(&self) -> Rights {
        self.terms().fold(Rights::all(), |rights, terms| rights & terms.rights)
    }

    pub fn fixed_user(&self) -> Option<Owner> {
        self.terms().filter_map(|terms| terms.user).last()
    }

    pub fn includes(&self, id: GrantId) -> bool {
        self.0.iter().any(|(member, _)| *member == id)
    }

    fn has_expired(&self) -> bool {
        self.terms().filter_map(|terms| terms.expires).min().is_some_and(|end| end <= Timestamp::now())
    }

    /// Whether a client at `address` may use the grant now.
    pub fn admit(&self, address: Option<IpAddr>) -> Result<(), Refusal> {
        let listed = |terms: &Terms| {
            terms.networks.is_empty()
                || address.is_some_and(|address| terms.networks.iter().any(|net| net.contains(&address)))
        };
        if self.has_expired() {
            Err(Refusal::Expired)
        } else if !self.terms().all(listed) {
            Err(Refusal::Network)
        } else {
            Ok(())
        }
    }

    /// Whether `inode` lies in the share now, and each share still lies in the one it came from.
    pub fn holds(&self, index: &Index, inode: &Inode) -> Result<bool> {
        let mut inner = self.grant().root;
        if !directories::is_within(index, inode, inner)? {
            return Ok(false);
        }
        // The owner's share is the whole volume, and holds whatever has a name.
        for (_, outer) in self.0.iter().skip(1).filter(|(id, _)| *id != OWNER_GRANT) {
            if outer.root != inner && !directories::is_within(index, &Inode::load(index, inner)?, outer.root)?
            {
                return Ok(false);
            }
            inner = outer.root;
        }
        Ok(true)
    }
}

/// Whether a view is still live, and `inode` lies in its share.
pub fn view_holds(index: &Index, view: ViewId, inode: &Inode) -> Result<bool> {
    Lineage::of_live_view(index, view)?.map_or(Ok(false), |lineage| lineage.holds(index, inode))
}

/// Adds a grant below `parent`, or the owner's if there is none.
pub fn create(
    transaction: &mut Transaction<'_>,
    parent: Option<&Lineage>,
    root: ObjectId,
    terms: Terms,
) -> Result<(GrantId, Grant)> {
    let ancestors = parent.map_or(&[][..], |lineage| &lineage.0);
    if ancestors.len() > limits::GRANT_DEPTH {
        return Err(Error::too_many("grants passed on one from another"));
    }
    transaction.totals.last_grant += 1;
    let id = GrantId(transaction.totals.last_grant);
    for (ancestor, grant) in ancestors {
        if grant.descendants
            >= if *ancestor == OWNER_GRANT { limits::GRANTS } else { limits::GRANT_DESCENDANTS }
        {
            return Err(Error::too_many("grants; revoke some first"));
        }
        transaction.put(
            keys::grant(*ancestor),
            &Grant { descendants: grant.descendants + 1, ..Grant::clone(grant) },
        )?;
        transaction.put(keys::descendant(*ancestor, id), &())?;
    }
    if let Some(end) = terms.expires {
        transaction.put(keys::expiry(second_of(end), id), &())?;
    }
    let (parent, secret) = (parent.map(Lineage::id), seals::random()?);
    let grant = Grant { parent, root, secret, created: transaction.now, descendants: 0, terms };
    transaction.put(keys::grant(id), &grant)?;
    Ok((id, grant))
}

/// Up to `limit` of a grant's descendants, oldest first.
pub fn descendants(index: &Index, of: GrantId, after: GrantId, limit: usize) -> Result<Vec<GrantId>> {
    let records =
        index.scan(&keys::descendant(of, GrantId(after.0.saturating_add(1))), Until::EndOfId, limit)?;
    Ok(records.into_iter().map(|(key, ())| GrantId(key.number(0))).collect())
}

/// Removes a grant and all that descend from it, and returns how many that was.
pub fn revoke(transaction: &mut Transaction<'_>, id: GrantId) -> Result<u64> {
    if id == OWNER_GRANT {
        return Err(Error::invalid("the owner's grant cannot be revoked"));
    }
    let mut doomed = descendants(transaction, id, id, usize::MAX)?;
    doomed.insert(0, id);
    let count = doomed.len() as u64;
    for (ancestor, grant) in Lineage::load(transaction, id)?.0.into_iter().skip(1) {
        let mut grant = Arc::unwrap_or_clone(grant);
        grant.descendants = grant.descendants.saturating_sub(count);
        transaction.put(keys::grant(ancestor), &grant)?;
    }
    // Youngest first, so that each one's ancestors are still there to be read.
    for id in doomed.into_iter().rev() {
        let lineage = Lineage::load(transaction, id)?;
        for (ancestor, _) in &lineage.0[1..] {
            transaction.remove(keys::descendant(*ancestor, id));
        }
        if let Some(end) = lineage.grant().terms.expires {
            transaction.remove(keys::expiry(second_of(end), id));
        }
        transaction.remove(keys::grant(id));
    }
    Ok(count)
}

/// The grant that expired first, if that was long enough ago for it to be forgotten.
pub fn long_expired(index: &Index) -> Result<Option<GrantId>> {
    let cutoff = second_of(Timestamp::now()).saturating_sub(limits::EXPIRED_GRANTS_KEPT.as_secs());
    let first = index.scan(&keys::expiry(0, GrantId(0)), Until::EndOfTable, 1)?.pop();
    Ok(first.filter(|(key, ())| key.id < cutoff).map(|(key, ())| GrantId(key.number(0))))
}

fn second_of(time: Timestamp) -> u64 {
    time.seconds.try_into().unwrap_or(0)
}
