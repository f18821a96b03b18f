//! The graph of grants. A grant allows only what all of its ancestors allow too. Those are its parent,
//! the links through which it was reached, and their ancestors.

use std::net::IpAddr;
use std::sync::Arc;

use helixfs_protocol::{
    Error, GrantId, ObjectId, PlainName, Refusal, Result, Rights, Role, Terms, Timestamp,
};
use smallvec::SmallVec;

use crate::format::{Grant, OWNER_GRANT, ROOT, Route, Tree, keys};
use crate::index::{Index, Until};
use crate::objects::Inode;
use crate::store::Transaction;
use crate::{directories, forks, limits, snapshots, tallies};

/// Some grants and all of their ancestors, each once.
#[derive(Clone)]
pub struct Lineage(SmallVec<[(GrantId, Arc<Grant>); 4]>);

impl Lineage {
    pub fn load(index: &Index<'_>, id: GrantId) -> Result<Self> {
        Self::of_all(index, id, &[])
    }

    /// `first` is the one that [`Lineage::grant`] gives.
    pub fn of_all(index: &Index<'_>, first: GrantId, others: &[GrantId]) -> Result<Self> {
        let mut lineage = Self(SmallVec::new());
        std::iter::once(&first).chain(others).try_for_each(|id| lineage.add(index, *id))?;
        let mut visited = 0;
        while let Some((_, grant)) = lineage.0.get(visited).cloned() {
            grant.parent.iter().chain(&grant.via).try_for_each(|id| lineage.add(index, *id))?;
            visited += 1;
        }
        Ok(lineage)
    }

    fn add(&mut self, index: &Index<'_>, id: GrantId) -> Result<()> {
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

    pub fn has_history(&self) -> bool {
        self.terms().all(|terms| terms.history)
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
    pub fn follow(&self, index: &Index<'_>, from: GrantId, links: &[GrantId]) -> Result<Option<ObjectId>> {
        let (mut top, index) = (self.member(from)?.root, &index.of(self.member(from)?.tree));
        for &link in links {
            let link = self.member(link)?;
            let Role::Link(entry) = link.role else { return Ok(None) };
            // A restore takes a while to revoke the links that it has removed.
            let is_undone = index.timeline.rewind.is_some() && Inode::find(index, entry)?.is_none();
            if is_undone || !encloses(index, top, entry)? {
                return Ok(None);
            }
            top = link.root;
        }
        Ok(Some(top))
    }

    /// Whether each share can still be reached from its parent's, by the way that it was first.
    pub fn is_rooted(&self, index: &Index<'_>) -> Result<bool> {
        for (_, grant) in self.members() {
            let Some(parent) = grant.parent else { continue };
            let Some(top) = self.follow(index, parent, &grant.via)? else { return Ok(false) };
            let index = &index.of(self.member(parent)?.tree);
            let is_rooted = match grant.tree {
                tree if tree == index.tree => encloses(index, top, grant.root)?,
                // A fork outlives the removal of its original, but not its move out of the maker's reach.
                Tree::Fork { .. } => {
                    encloses(index, top, grant.root)?
                        || Inode::find(index, grant.root)?.is_none_or(|root| root.names == 0)
                }
                _ => true,
            };
            if !is_rooted {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// An object that only links keep alive counts as being where its last name was.
fn encloses(index: &Index<'_>, top: ObjectId, object: ObjectId) -> Result<bool> {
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
pub fn gains_writers(index: &Index<'_>, from: &Inode, to: &Inode) -> Result<bool> {
    let mut above = Some(to.id);
    for _ in 0..limits::CONTAINMENT_STEPS {
        let Some(directory) = above else { return Ok(false) };
        if index.get(&keys::writers(index.tree.locate(directory)))?.is_some() {
            // Any grant further up covers all that this one does.
            return Ok(from.id != directory && !directories::is_within(index, from, directory)?);
        }
        above = Inode::load(index, directory)?.place.map(|place| place.directory);
    }
    Ok(true)
}

/// Adds a grant on what was reached by `route`, whose lineage is given. The owner's has neither.
/// With the role of a fork, it makes that fork too.
pub fn create(
    transaction: &mut Transaction<'_>,
    giver: Option<(&Route, &Lineage)>,
    (tree, root): (Tree, ObjectId),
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
    let tree = match role {
        Role::Fork(_) => {
            forks::create(transaction, id, ancestors.iter().map(|(ancestor, _)| *ancestor).collect())?;
            Tree::Fork { grant: id, base: snapshots::freeze(transaction)? }
        }
        _ => tree,
    };
    let grant = Grant {
        parent: giver.map(|(route, _)| route.grant),
        via: giver.map(|(route, _)| route.links.to_vec()).unwrap_or_default(),
        role,
        tree,
        root,
        secret: helixfs_protocol::random()?,
        created: transaction.now,
        descendants: 0,
        terms,
    };
    if let Role::Link(_) = grant.role {
        transaction.add_to_count(keys::keepers(root), 1)?;
    }
    list(transaction, id, &grant, true)?;
    transaction.put(keys::grant(id), &grant)?;
    Ok((id, grant))
}

/// Puts a grant into the tables that find it by something other than its number, or takes it out.
fn list(transaction: &mut Transaction<'_>, id: GrantId, grant: &Grant, is_listed: bool) -> Result<()> {
    // An expired fork holds space, so it goes at once.
    let kept = if let Role::Fork(_) = grant.role { 1 } else { limits::EXPIRED_GRANTS_KEPT.as_secs() };
    let by_expiry = grant.terms.expires.map(|end| keys::expiry(second_of(end).saturating_add(kept), id));
    let by_snapshot =
        if let Tree::Past(epoch) = grant.tree { Some(keys::snapshot_share(epoch, id)) } else { None };
    for key in by_expiry.into_iter().chain(by_snapshot) {
        if is_listed { transaction.put(key, &())? } else { transaction.remove(key)? }
    }
    if grant.terms.rights.contains(Rights::WRITE) {
        transaction
            .add_to_count(keys::writers(grant.tree.locate(grant.root)), if is_listed { 1 } else { -1 })?;
    }
    Ok(())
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
pub fn descendants(index: &Index<'_>, of: GrantId, after: GrantId, limit: usize) -> Result<Vec<GrantId>> {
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

pub fn revoke_if_present(transaction: &mut Transaction<'_>, id: GrantId) -> Result<Option<u64>> {
    transaction.get(&keys::grant(id))?.map(|_| revoke(transaction, id)).transpose()
}

fn remove(transaction: &mut Transaction<'_>, id: GrantId) -> Result<()> {
    let lineage = Lineage::load(transaction, id)?;
    for (ancestor, _) in lineage.members().skip(1) {
        update(transaction, ancestor, |grant| grant.descendants = grant.descendants.saturating_sub(1))?;
        transaction.remove(keys::descendant(ancestor, id))?;
    }
    let grant = lineage.grant();
    list(transaction, id, grant, false)?;
    match (&grant.role, grant.tree) {
        (Role::Standing(name), _) => transaction.remove(keys::user(name.as_str()))?,
        (Role::Link(_), _) => transaction.within(Tree::Live, |live| release_target(live, grant.root))?,
        (Role::Fork(_), Tree::Fork { base, .. }) => forks::end(transaction, id, base)?,
        _ => {}
    }
    transaction.remove(keys::last_use(id))?;
    transaction.remove(keys::grant(id))?;
    Ok(())
}

fn release_target(transaction: &mut Transaction<'_>, target: ObjectId) -> Result<()> {
    let keepers = transaction.add_to_count(keys::keepers(target), -1)?;
    // Damage to the target must not stand in the way of a revocation.
    if keepers == 0 && Inode::load(transaction, target).is_ok_and(|target| target.names == 0) {
        transaction.put(keys::orphan(Tree::Live.locate(target)), &Tree::Live)?;
    }
    Ok(())
}

/// A grant that expired long enough ago to be forgotten.
pub fn long_expired(index: &Index<'_>) -> Result<Option<GrantId>> {
    let first = index.scan(&keys::expiry(0, GrantId(0)), Until::EndOfTable, 1)?.pop();
    Ok(first
        .filter(|(key, ())| key.id <= second_of(Timestamp::now()))
        .map(|(key, ())| GrantId(key.number(0))))
}

fn second_of(time: Timestamp) -> u64 {
    time.seconds.try_into().unwrap_or(0)
}
