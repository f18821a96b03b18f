//! A grant allows only what all of its ancestors allow too. Those are its parent, the links through which
//! it was reached, and their ancestors.

use std::net::IpAddr;
use std::sync::Arc;

use helixfs_store::Index;
use helixfs_store::format::{Grant, GrantState, OWNER_GRANT, ROOT, Tree, keys};
use helixfs_wire::{GrantId, ObjectId, PlainName, Refusal, Result, Rights, Role, Terms, Timestamp};
use smallvec::SmallVec;

use super::exports;
use crate::fs::{Inode, directories, usage_records};

/// Some grants and all of their ancestors, each once.
#[derive(Clone)]
pub struct Lineage(SmallVec<[(GrantId, Arc<Grant>); 4]>);

impl Lineage {
    pub fn load(index: &Index<'_>, id: GrantId) -> Result<Self> {
        Self::of_all(index, id, &[])
    }

    /// `first` is the one that [`Lineage::grant`] gives.
    pub fn of_all(index: &Index<'_>, first: GrantId, others: &[GrantId]) -> Result<Self> {
        let lineage = Self::even_if_revoked(index, first, others)?;
        let is_revoked = lineage.members().any(|(_, grant)| grant.state == GrantState::Revoked);
        if is_revoked { Err(Refusal::Revoked.into()) } else { Ok(lineage) }
    }

    pub fn even_if_revoked(index: &Index<'_>, first: GrantId, others: &[GrantId]) -> Result<Self> {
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
                let was_issued = (1..=index.totals()?.last_grant).contains(&id.0);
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

    pub fn squashes_root(&self) -> bool {
        self.members().any(|(_, grant)| grant.terms.export.is_some() && !grant.export.allows_root)
    }

    pub fn expiry(&self) -> Option<Timestamp> {
        self.terms().filter_map(|terms| terms.expires).min()
    }

    pub fn has_expired(&self) -> bool {
        self.expiry().is_some_and(|end| {
            end <= Timestamp::now() || self.members().any(|(_, grant)| grant.state == GrantState::Expired)
        })
    }

    /// The user from whose standing grant the first grant descends, parent by parent.
    pub fn user(&self) -> Option<&PlainName> {
        let parents = std::iter::successors(Some(self.grant()), |grant| self.member(grant.parent?).ok());
        parents.take(self.0.len()).find_map(|grant| match &grant.role {
            Role::Standing(name) => Some(name),
            _ => None,
        })
    }

    /// The share given out by the owner that the first grant descends from, or else the owner's grant. Fair shares are
    /// counted against it, so that passing a token on gains nothing.
    pub fn top_share(&self) -> GrantId {
        let parent = |id: &GrantId| self.member(*id).ok()?.parent.filter(|parent| *parent != OWNER_GRANT);
        std::iter::successors(Some(self.0[0].0), parent).take(self.0.len()).last().unwrap_or(OWNER_GRANT)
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

    /// The root that is reached from the share of `from` by crossing `links`. It is `None` if one of the links has been
    /// moved out of the share that led to it.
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

    /// Whether each share can still be reached from its parent's, by the route on which it was made.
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
            if !is_rooted || !exports::are_in_place(index, &grant.export.path)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// An object that only links keep alive counts as being where its last name was.
fn encloses(index: &Index<'_>, top: ObjectId, object: ObjectId) -> Result<bool> {
    // Nothing can be moved out of the volume or out of itself. The caller checks that the object exists.
    if top == ROOT || top == object {
        return Ok(true);
    }
    match Inode::find(index, object)? {
        Some(inode) if inode.names > 0 => directories::is_within(index, &inode, top),
        Some(inode) => Ok(inode.is_kept(index)? && usage_records::counts_in(index, inode.account, top)?),
        None => Ok(false),
    }
}
