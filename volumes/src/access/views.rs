//! How an object was reached: a grant, and the chain of links crossed since or the snapshot entered.

use std::net::IpAddr;

use helixfs_store::format::{Epoch, HISTORY, LINKED_VIEW, LOST_FOUND, Route, Tree, keys};
use helixfs_store::{Index, Transaction, Until};
use helixfs_wire::{Error, GrantId, ObjectId, Owner, Refusal, Result, Rights, Role, ViewId};

use super::lineage::Lineage;
use super::seals::Sealer;
use crate::fs::{Inode, directories};
use crate::limits;

#[derive(Clone)]
pub struct View {
    pub id: ViewId,
    pub route: Route,
    /// The lineage of the grant and of each link.
    pub lineage: Lineage,
    /// Whether a handle can name the view. A view without links or a snapshot needs no record for that.
    pub is_recorded: bool,
}

impl View {
    pub fn of_grant(index: &Index<'_>, grant: GrantId) -> Result<Self> {
        Self::recorded(index, ViewId(grant.0), Route { grant, links: Default::default(), snapshot: None })
    }

    fn recorded(index: &Index<'_>, id: ViewId, route: Route) -> Result<Self> {
        let lineage = Lineage::of_all(index, route.grant, &route.links)?;
        let view = Self { id, lineage, route, is_recorded: true };
        match view.tree() {
            Tree::Past(epoch) if index.get_shared(&keys::snapshot(epoch))?.is_none() => {
                Err(Refusal::Revoked.into())
            }
            _ => Ok(view),
        }
    }

    pub fn load(index: &Index<'_>, id: ViewId) -> Result<Self> {
        match id.0 / LINKED_VIEW {
            0 => return Self::of_grant(index, GrantId(id.0)),
            1 => {}
            _ => return Err(Refusal::Forged.into()),
        }
        let route = Route::clone(&*index.get_shared(&keys::view(id))?.ok_or(Refusal::Revoked)?);
        Self::recorded(index, id, route)
    }

    /// Whether a client at `address` may use the view now.
    pub fn admit(&self, address: Option<IpAddr>) -> Result<(), Refusal> {
        self.lineage.admit(address).and(if self.is_suspended() { Err(Refusal::Suspended) } else { Ok(()) })
    }

    fn is_suspended(&self) -> bool {
        let links = self.route.links.iter().filter_map(|link| self.lineage.member(*link).ok());
        links.chain([self.lineage.grant()]).any(|grant| grant.state.is_suspended())
    }

    /// `None` if the view has been revoked or suspended, or has expired.
    pub fn load_live(index: &Index<'_>, id: ViewId) -> Result<Option<Self>> {
        match Self::load(index, id) {
            Err(Error::Refused(_)) => Ok(None),
            view => Ok(Some(view?).filter(|view| !view.lineage.has_expired() && !view.is_suspended())),
        }
    }

    /// The view beyond a link. Crossing a link that is already in the chain leads back to that earlier view.
    pub fn across(&self, index: &Index<'_>, sealer: &Sealer, link: GrantId) -> Result<Self> {
        let mut links = self.route.links.clone();
        match links.iter().position(|crossed| *crossed == link) {
            Some(earlier) => links.truncate(earlier + 1),
            None if links.len() == limits::LINK_CHAIN => return Err(Error::TooManyLinks),
            None => links.push(link),
        }
        self.along(index, sealer, Route { grant: self.route.grant, links, snapshot: None })
    }

    /// The view before the last link, and that link.
    pub fn back(&self, index: &Index<'_>, sealer: &Sealer) -> Result<Option<(Self, GrantId)>> {
        let Some((last, earlier)) = self.route.links.split_last() else { return Ok(None) };
        let (grant, links) = (self.route.grant, earlier.into());
        let before = match earlier {
            [] => Self::of_grant(index, grant),
            _ => self.along(index, sealer, Route { grant, links, snapshot: None }),
        };
        Ok(Some((before?, *last)))
    }

    pub fn in_snapshot(&self, index: &Index<'_>, sealer: &Sealer, epoch: Epoch) -> Result<Self> {
        self.along(index, sealer, Route { snapshot: Some(epoch), ..self.route.clone() })
    }

    /// The same view by the grants of another state of the volume, whether or not it has a record there.
    pub fn reload(&self, index: &Index<'_>) -> Result<Self> {
        Ok(Self { is_recorded: self.is_recorded, ..Self::recorded(index, self.id, self.route.clone())? })
    }

    /// The id follows from the route, so a lookup can give out handles before the record is written.
    fn along(&self, index: &Index<'_>, sealer: &Sealer, route: Route) -> Result<Self> {
        let id = sealer.view(self.lineage.grant(), &route);
        let is_recorded = index.get_shared(&keys::view(id))?.is_some_and(|stored| *stored == route);
        Ok(Self { is_recorded, ..Self::recorded(index, id, route)? })
    }

    pub fn tree(&self) -> Tree {
        self.route.snapshot.map_or(self.lineage.grant().tree, Tree::Past)
    }

    pub fn rights(&self) -> Rights {
        self.lineage.rights() & if let Tree::Past(_) = self.tree() { Rights::READ } else { Rights::all() }
    }

    /// Whether it may look into snapshots.
    pub fn has_history(&self) -> bool {
        self.tree() == Tree::Live && self.lineage.has_history() && self.rights().contains(Rights::READ)
    }

    pub fn require_history(&self) -> Result<()> {
        if self.has_history() {
            Ok(())
        } else {
            Err(Error::invalid("this share cannot see snapshots; that takes one made with --history"))
        }
    }

    /// The folder `.snapshots`. Its times move only when a snapshot is made or deleted.
    pub fn snapshot_folder(&self, index: &Index<'_>) -> Result<Inode> {
        self.require_history()?;
        let snapshots = index.get_or_default(&keys::snapshots())?;
        let time = snapshots.changed.max(self.lineage.grant().created);
        Ok(Inode::virtual_folder(HISTORY, snapshots.count, self.id, time))
    }

    /// Whether a listing may give out this view's handles. Listings must leave room for the views of lookups.
    pub fn can_be_listed(&self, index: &Index<'_>) -> bool {
        let has_room = |count: Option<u64>| count.unwrap_or(0) < limits::VIEWS_PER_GRANT / 2;
        self.is_recorded || index.get(&keys::view_count(self.route.grant)).is_ok_and(has_room)
    }

    /// Only an administrator sees a `lost+found`, or someone to whom one has given it.
    pub fn hides(&self, id: ObjectId) -> bool {
        id.0 & LOST_FOUND != 0 && id != self.root() && !self.lineage.rights().contains(Rights::ADMINISTER)
    }

    pub fn has_links(&self) -> bool {
        !self.route.links.is_empty()
    }

    /// The root of the last link, or else of the grant.
    pub fn root(&self) -> ObjectId {
        let last = self.route.links.last().and_then(|link| self.lineage.member(*link).ok());
        last.unwrap_or(self.lineage.grant()).root
    }

    /// The last link that fixes a user decides, since the files beyond a link belong to its giver.
    pub fn fixed_user(&self) -> Option<Owner> {
        let links = self.route.links.iter().rev().filter_map(|link| self.lineage.member(*link).ok());
        links.chain([self.lineage.grant()]).find_map(|grant| grant.terms.user)
    }

    pub fn inode_number(&self, object: ObjectId) -> u64 {
        match self.lineage.grant().role {
            _ if self.has_links() || self.route.snapshot.is_some() => object.0 ^ self.id.0,
            Role::Member { salt } => object.0 ^ salt,
            _ => object.0,
        }
    }

    /// Whether `inode` lies in the view now, and nothing on the way to it has been moved out of reach.
    pub fn holds(&self, index: &Index<'_>, inode: &Inode) -> Result<bool> {
        let Some(top) = self.lineage.follow(index, self.route.grant, &self.route.links)? else {
            return Ok(false);
        };
        let index = &index.of(self.tree());
        let within =
            if inode.id == top { inode.is_alive(index)? } else { directories::is_within(index, inode, top)? };
        Ok(within && self.lineage.is_rooted(index)?)
    }
}

/// Whether a view is still live, and `inode` lies in it.
pub fn holds(index: &Index<'_>, view: ViewId, inode: &Inode) -> Result<bool> {
    View::load_live(index, view)?.map_or(Ok(false), |view| view.holds(index, inode))
}

pub fn record(transaction: &mut Transaction<'_>, id: ViewId, route: &Route) -> Result<()> {
    match transaction.get(&keys::view(id))? {
        Some(stored) if stored == *route => return Ok(()),
        Some(_) => return Err(Error::invalid("two chains of links have one number; make the link again")),
        None => {}
    }
    if transaction.add_to_count(keys::view_count(route.grant), 1)? > limits::VIEWS_PER_GRANT {
        return Err(Error::too_many("chains of links crossed with this token; remove links that loop"));
    }
    transaction.put(keys::view(id), route)
}

/// Removes revoked views from a batch that starts at `from`, and says where the next one starts.
pub fn sweep(transaction: &mut Transaction<'_>, from: ViewId) -> Result<Option<ViewId>> {
    let batch = transaction.scan(&keys::view(from), Until::EndOfTable, limits::BACKGROUND_BATCH)?;
    for (key, route) in &batch {
        if let Err(Error::Refused(_)) = View::recorded(transaction, ViewId(key.id), route.clone()) {
            transaction.add_to_count(keys::view_count(route.grant), -1)?;
            transaction.remove(keys::view(ViewId(key.id)))?;
        }
    }
    Ok(batch.last().map(|(key, _)| ViewId(key.id.saturating_add(1))))
}
