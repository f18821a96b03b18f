//! What one request may reach, and as whom. Every request starts by making one of these.

use std::borrow::Cow;

use helixfs_protocol::op::Opening;
use helixfs_protocol::{
    Access, Attributes, Before, Change, Error, GrantId, Groups, Handle, Identity, Name, Node, OpenId,
    Refusal, Result, Rights, Token,
};

use super::Call;
use crate::directories::{self, Child};
use crate::grants::Lineage;
use crate::index::Index;
use crate::objects::Inode;
use crate::opens::Hold;
use crate::posix;

pub struct Scope<'a> {
    call: Call<'a>,
    pub lineage: Lineage,
    pub rights: Rights,
    /// Whom the caller claims to be, unless a grant says otherwise.
    pub user: Cow<'a, Identity>,
}

impl<'a> Scope<'a> {
    pub fn of_token(call: Call<'a>, index: &Index, token: &Token) -> Result<Self> {
        if token.volume != call.core.sealer.volume() {
            return Err(Refusal::UnknownVolume.into());
        }
        let lineage = Lineage::load(index, token.grant)?;
        let genuine = call.core.sealer.token(token.grant, lineage.grant()) == *token;
        Self::admit(call, lineage, genuine)
    }

    /// The scope of a handle's view, and the object that the handle names.
    pub fn of_handle(call: Call<'a>, index: &Index, handle: &Handle) -> Result<(Self, Inode)> {
        if handle.volume != call.core.sealer.volume() {
            return Err(Refusal::UnknownVolume.into());
        }
        let lineage = Lineage::of_view(index, handle.view)?;
        let genuine = call.core.sealer.handle(lineage.grant(), handle.view, handle.object) == *handle;
        let scope = Self::admit(call, lineage, genuine)?;
        let inode = scope.held(index, Inode::find(index, handle.object)?)?;
        Ok((scope, inode))
    }

    fn admit(call: Call<'a>, lineage: Lineage, genuine: bool) -> Result<Self> {
        if !genuine {
            return Err(Refusal::Forged.into());
        }
        lineage.admit(call.caller.address)?;
        let fixed = lineage.fixed_user().map(|owner| Cow::Owned(Identity::user(owner, Groups::none())));
        Ok(Self {
            call,
            rights: lineage.rights(),
            user: fixed.unwrap_or(Cow::Borrowed(&call.caller.identity)),
            lineage,
        })
    }

    /// The object of a request's second handle. Its rights could differ, so it must be of this view.
    pub fn reach(&self, index: &Index, handle: &Handle) -> Result<Inode> {
        if (handle.volume, handle.view) != (self.call.core.sealer.volume(), self.lineage.view()) {
            return Err(Error::CrossView);
        }
        if self.call.core.sealer.handle(self.lineage.grant(), handle.view, handle.object) != *handle {
            return Err(Refusal::Forged.into());
        }
        self.held(index, Inode::find(index, handle.object)?)
    }

    /// A seal shows that the object was in the share once. This checks that it still is.
    fn held(&self, index: &Index, inode: Option<Inode>) -> Result<Inode> {
        let inode = inode.ok_or(Error::Stale)?;
        let held = self.lineage.holds(index, &inode)? || self.hold(&inode) != Hold::None;
        if held { Ok(inode) } else { Err(Error::Stale) }
    }

    pub fn hold(&self, inode: &Inode) -> Hold {
        self.call.core.opens.hold(self.call.agent, self.lineage.view(), inode.id)
    }

    pub fn require(&self, wanted: Rights) -> Result<()> {
        match wanted - self.rights {
            missing if missing.is_empty() => Ok(()),
            missing if self.rights.is_read_only() && !missing.is_read_only() => Err(Error::ReadOnly),
            missing => Err(Error::MissingRights(missing)),
        }
    }

    /// Without the right to read, a grant sees only what was made through it. That is a drop box.
    pub fn sees(&self, inode: &Inode) -> bool {
        self.rights.contains(Rights::READ) || inode.creator == self.grant()
    }

    /// Requires rights on an object that the grant sees.
    pub fn require_on(&self, inode: &Inode, wanted: Rights) -> Result<()> {
        self.require(if self.sees(inode) { wanted } else { wanted | Rights::READ })
    }

    /// Requires what reading or writing content takes: the right, and then either an opening that
    /// allows it or the mode bits.
    pub fn require_content(&self, inode: &Inode, wanted: Access, open: Option<OpenId>) -> Result<()> {
        self.require_on(inode, rights_for(wanted))?;
        match open {
            Some(open) if self.opened_for(inode, open)?.contains(wanted) => Ok(()),
            Some(_) => Err(Error::NotOpen),
            None => posix::require_unopened(&self.user, inode, wanted),
        }
    }

    pub fn opened_for(&self, inode: &Inode, open: OpenId) -> Result<Access> {
        self.call.core.opens.access(self.call.agent, open, self.lineage.view(), inode.id)
    }

    /// Records an opening whose mode bits have been checked, or need not be.
    pub fn open(&self, inode: &Inode, opening: Opening) -> Result<()> {
        self.require(rights_for(opening.access))?;
        self.call.core.opens.open(self.call.agent, opening, self.lineage.view(), inode.id)
    }

    pub fn grant(&self) -> GrantId {
        self.lineage.id()
    }

    /// The entry of this name, if there is one and the grant sees its object.
    pub fn child(&self, index: &Index, directory: &Inode, name: &Name) -> Result<Option<Child>> {
        posix::require_search(&self.user, directory)?;
        let child = directories::find(index, directory.id, name)?;
        child.as_ref().map_or(Ok(()), |child| self.require_on(&child.inode, Rights::empty()))?;
        Ok(child)
    }

    /// One step of a path.
    pub fn step(&self, index: &Index, directory: &Inode, name: &Name) -> Result<Inode> {
        if !name.is_dots() {
            return Ok(self.child(index, directory, name)?.ok_or(Error::NotFound)?.inode);
        }
        posix::require_search(&self.user, directory)?;
        if *name == Name::dot() { Ok(directory.clone()) } else { self.parent(index, directory) }
    }

    /// The root of a share is its own parent.
    pub fn parent(&self, index: &Index, directory: &Inode) -> Result<Inode> {
        let root = self.lineage.grant().root;
        if directory.id == root {
            return Ok(directory.clone());
        }
        let parent = Inode::load(index, directory.place.ok_or(Error::NotFound)?.directory)?;
        if parent.id != root {
            self.require_on(&parent, Rights::empty())?;
        }
        Ok(parent)
    }

    /// Follows a path from the root of the share.
    pub fn resolve(&self, index: &Index, path: &[Name]) -> Result<Inode> {
        check_depth(path)?;
        let root = self.held(index, Inode::find(index, self.lineage.grant().root)?)?;
        path.iter().try_fold(root, |directory, name| self.step(index, &directory, name))
    }

    pub fn attributes(&self, inode: &Inode) -> Attributes {
        let volume = u128::from_le_bytes(self.call.core.sealer.volume().0) as u64;
        inode.attributes(volume ^ self.grant().0)
    }

    pub fn node(&self, inode: &Inode) -> Node {
        let handle = self.call.core.sealer.handle(self.lineage.grant(), self.lineage.view(), inode.id);
        Node { handle, attributes: self.attributes(inode) }
    }

    pub fn change(&self, before: impl Into<Option<Before>>, after: &Inode) -> Change {
        Change { before: before.into(), after: self.attributes(after) }
    }
}

pub fn rights_for(access: Access) -> Rights {
    if access.contains(Access::WRITE) { Rights::WRITE } else { Rights::empty() }
}

pub fn check_depth(path: &[Name]) -> Result<()> {
    if path.len() > helixfs_protocol::limits::PATH_DEPTH { Err(Error::NameTooLong) } else { Ok(()) }
}
