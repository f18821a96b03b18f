//! The graph of grants. A grant allows only what all of its ancestors allow too. Those are its parent,
//! the links through which it was reached, and their ancestors.

use std::net::IpAddr;
use std::sync::Arc;

use helixfs_protocol::{
    Error, GrantId, ObjectId, PlainName, Refusal, Result, Rights, Role, Terms, Timestamp,
};
use smallvec::SmallVec;

use crate::format::{Grant, OWNER_GRANT, ROOT, Route, keys};
use crate::index::{Index, Until};
use crate::objects::Inode;
use crate::store::Transaction;
use crate::{directories, limits, tallies};

/// Some grants and all of their ancestors, each once.
#[derive(Clone)]
pub struct Lineage(SmallVec<[(GrantId, Arc<Grant>); 4]>);

impl Lineage {
    pub fn load(index: &Index, id: GrantId) -> Result<Self> {
        Self::of_all(index, id, &[])
    }

    /// `first` is the one that [`Lineage::grant`] gives.
    pub fn of_all(index: &Index, first: GrantId, others: &[GrantId]) -> Result<Self> {
        let mut lineage = Self(SmallVec::new());
        std::iter::once(&first).chain(others).try_for_each(|id| lineage.add(index, *id))?;
        let mut visited = 0;
        while let Some((_, grant)) = lineage.0.get(visited).cloned() {
            grant.parent.iter().chain(&grant.via).try_for_each(|id| lineage.add(index, *id))?;
            visited += 1;
        }
        Ok(lineage)
    }

    fn add(&mut self, index: &Index, id: GrantId) -> Result<()> {
        if !self.includes(id) {
            let Some(grant) = index.get_shared(&keys::grant(id))? else {
                let was_issued = (1..=index.require(&keys::totals())?.last_grant).contains(&id.0);
                return Err(if was_issued { Refusal::Revoked } else { Refusal::Forged }.into());
            };
            self.0.push((id, grant));
        }
        Ok(())
    }

    pub fn grant(&self) -> &Grant {
        &self.0[0].1
    }

    pub fn members(&self) -> impl Iterator<Item = (GrantId, &Grant)> {
        self.0.iter().map(|(id, grant)| (*id, &**grant))
    }

    pub fn member(&self, id: GrantId) -> Result<&Grant> {
        let found = self.members().find(|(member, _)| *member == id);
        found.map(|(_, grant)| grant).ok_or(Refusal::Revoked.into())
    }

    pub fn includes(&self, id: GrantId) -> bool {
        self.0.iter().any(|(member, _)| *member == id)
    }

    fn terms(&self) -> impl Iterator<Item = &Terms> {
        self.0.iter().map(|(_, grant)| &grant.terms)
    }

    pub fn rights(&self) -> Rights {
        self.terms().fold(Rights::all(), |rights, terms| rights & terms.rights)
    }

    pub fn expiry(&self) -> Option<Timestamp> {
        self.terms().filter_map(|terms| terms.expires).min()
    }

    pub fn has_expired(&self) -> bool {
        self.expiry().is_some_and(|end| end <= Timestamp::now())
    }

    /// The user from whose standing grant the first grant descends, parent by parent.
    pub fn user(&self) -> Option<&PlainName> {
        let parents = std::iter::successors(Some(self.grant()), |grant| self.member(grant.parent?).ok());
        parents.take(self.0.len()).find_map(|grant| match &grant.role {
            Role::Standing(name) => Some(name),
            _ => None,
        })
    }

    /// Whether a client at `address` may use the grants now.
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

    /// Starts at the share of `from` and crosses `links`, and gives the root that this ends at.
    /// There is none if a link has been moved out of the share before it.
    pub fn follow(&self, index: &Index, from: GrantId, links: &[GrantId]) -> Result<Option<ObjectId>> {
        let mut top = self.member(from)?.root;
        for &link in links {
            let link = self.member(link)?;
            let Role::Link(entry) = link.role else { return Ok(None) };
            if !encloses(index, top, entry)? {
                return Ok(None);
            }
            top = link.root;
        }
        Ok(Some(top))
    }

    /// Whether each share can still be reached from its parent's, by the way that it was first.
    pub fn is_rooted(&self, index: &Index) -> Result<bool> {
        for (_, grant) in self.members() {
            let Some(parent) = grant.parent else { continue };
            match self.follow(index, parent, &grant.via)? {
                Some(top) if encloses(index, top, grant.root)? => {}
                _ => return Ok(false),
            }
        }
        Ok(true)
    }
}

/// An object that only links keep alive counts as being where its last name was.
fn encloses(index: &Index, top: ObjectId, object: ObjectId) -> Result<bool> {
    // Nothing can be moved out of these. Whether the object is still there is the caller's concern.
    if top == ROOT || top == object {
        return Ok(true);
    }
    match Inode::find(index, object)? {
        Some(inode) if inode.names > 0 => directories::is_within(index, &inode, top),
        Some(inode) => Ok(inode.is_kept(index)? && tallies::counts_in(index, inode.account, top)?),
        None => Ok(false),
    }
}

/// Whether some grant with the right `w` covers the directory `to`, and not `from`.
pub fn gains_writers(index: &Index, from: &Inode, to: &Inode) -> Result<bool> {
    let mut above = Some(to.id);
    for _ in 0..limits::CONTAINMENT_STEPS {
        let Some(directory) = above else { return Ok(false) };
        if index.get(&keys::writers(directory))?.is_some() {
            // Any grant further up covers all that this one does.
            return Ok(from.id != directory && !directories::is_within(index, from, directory)?);
        }
        above = Inode::load(index, directory)?.place.map(|place| place.directory);
    }
    Ok(true)
}

/// Adds a grant on what was reached by `route`, whose lineage is given. The owner's has neither.
pub fn create(
    transaction: &mut Transaction<'_>,
    giver: Option<(&Route, &Lineage)>,
    root: ObjectId,
    role: Role,
    terms: Terms,
) -> Result<(GrantId, Grant)> {
    let ancestors = giver.map_or(&[][..], |(_, lineage)| &lineage.0);
    if ancestors.len() > limits::GRANT_ANCESTORS {
        return Err(Error::too_many("grants passed on one from another"));
    }
    transaction.totals.last_grant += 1;
    let id = GrantId(transaction.totals.last_grant);
    // Logins have a bound of their own. A user must get in, to revoke what has filled this one.
    let is_login = role == Role::Login;
    for &(ancestor, _) in ancestors {
        let most = if ancestor == OWNER_GRANT { limits::GRANTS } else { limits::GRANT_DESCENDANTS };
        if update(transaction, ancestor, |grant| grant.descendants += 1)?.descendants > most && !is_login {
            return Err(Error::too_many("grants; revoke some first"));
        }
        transaction.put(keys::descendant(ancestor, id), &())?;
    }
    if let Some(end) = terms.expires {
        transaction.put(keys::expiry(second_of(end), id), &())?;
    }
    if let Role::Link(_) = role {
        transaction.add_to_count(keys::keepers(root), 1)?;
    }
    if terms.rights.contains(Rights::WRITE) {
        transaction.add_to_count(keys::writers(root), 1)?;
    }
    let grant = Grant {
        parent: giver.map(|(route, _)| route.grant),
        via: giver.map(|(route, _)| route.links.to_vec()).unwrap_or_default(),
        role,
        root,
        secret: helixfs_protocol::random()?,
        created: transaction.now,
        descendants: 0,
        terms,
    };
    transaction.put(keys::grant(id), &grant)?;
    Ok((id, grant))
}

pub fn update(
    transaction: &mut Transaction<'_>,
    id: GrantId,
    change: impl FnOnce(&mut Grant),
) -> Result<Grant> {
    let mut grant = transaction.require(&keys::grant(id))?;
    change(&mut grant);
    transaction.put(keys::grant(id), &grant).map(|()| grant)
}

/// Up to `limit` of a grant's descendants, oldest first.
pub fn descendants(index: &Index, of: GrantId, after: GrantId, limit: usize) -> Result<Vec<GrantId>> {
    let records =
        index.scan(&keys::descendant(of, GrantId(after.0.saturating_add(1))), Until::EndOfId, limit)?;
    Ok(records.into_iter().map(|(key, ())| GrantId(key.number(0))).collect())
}

/// Removes a grant and all that descend from it, and returns how many that was. A user goes with
/// their standing grant. The entry of a link stays, and leads nowhere.
pub fn revoke(transaction: &mut Transaction<'_>, id: GrantId) -> Result<u64> {
    if id == OWNER_GRANT {
        return Err(Error::invalid("the owner's grant cannot be revoked"));
    }
    let mut doomed = descendants(transaction, id, id, usize::MAX)?;
    doomed.insert(0, id);
    transaction.totals.revocations += 1;
    // Youngest first, so that each one's ancestors are still there to be read.
    doomed.iter().rev().try_for_each(|&id| remove(transaction, id))?;
    Ok(doomed.len() as u64)
}

fn remove(transaction: &mut Transaction<'_>, id: GrantId) -> Result<()> {
    let lineage = Lineage::load(transaction, id)?;
    for (ancestor, _) in lineage.members().skip(1) {
        update(transaction, ancestor, |grant| grant.descendants = grant.descendants.saturating_sub(1))?;
        transaction.remove(keys::descendant(ancestor, id));
    }
    let grant = lineage.grant();
    if let Some(end) = grant.terms.expires {
        transaction.remove(keys::expiry(second_of(end), id));
    }
    if grant.terms.rights.contains(Rights::WRITE) {
        transaction.add_to_count(keys::writers(grant.root), -1)?;
    }
    match &grant.role {
        Role::Standing(name) => transaction.remove(keys::user(name.as_str())),
        Role::Link(_) => release_target(transaction, grant.root)?,
        Role::Share | Role::Login => {}
    }
    transaction.remove(keys::last_use(id));
    transaction.remove(keys::grant(id));
    Ok(())
}

fn release_target(transaction: &mut Transaction<'_>, target: ObjectId) -> Result<()> {
    let keepers = transaction.add_to_count(keys::keepers(target), -1)?;
    // Damage to the target must not stand in the way of a revocation.
    if keepers == 0 && Inode::load(transaction, target).is_ok_and(|target| target.names == 0) {
        transaction.put(keys::orphan(target), &())?;
    }
    Ok(())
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
