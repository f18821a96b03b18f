//! A bundle as a read-only folder of its members. No scope can be made from a bundle, so its requests fail
//! everywhere else, and then come here.

use helixfs_store::Index;
use helixfs_wire::op::{self, Allowed, Entry, Listing, Reply, Request, Space, Walked};
use helixfs_wire::{
    Access, Error, Handle, Kind, Member, Name, Node, ObjectId, Refusal, Result, Role, Token, limits,
};

use crate::access::{View, bundles};
use crate::agent::request::{Call, Scope, filesystem_of};
use crate::fs::Inode;

pub struct Folder {
    node: Node,
    pub members: Vec<Member>,
}

impl Folder {
    pub fn of_token(call: Call<'_>, index: &Index<'_>, token: &Token) -> Result<Self> {
        Self::load(call, index, &Scope::view_of_token(call, index, token)?)
    }

    fn load(call: Call<'_>, index: &Index<'_>, view: &View) -> Result<Self> {
        let (sealer, grant) = (call.sealer(), view.lineage.grant());
        match grant.role {
            Role::Bundle { is_closed: false } => view.admit(call.caller.address)?,
            Role::Bundle { .. } => return Err(Refusal::Revoked.into()),
            _ => return Err(Error::invalid("the token is not a bundle's")),
        }
        call.core.authority.uses().note([view.route.grant].into_iter());
        let members = bundles::load(index, &sealer.token(view.route.grant, grant))?;
        let inode = Inode::virtual_folder(ObjectId::BUNDLE, members.len() as u64, view.id, grant.created);
        let attributes = inode.attributes(filesystem_of(call, view), inode.id.0, false);
        let handle = sealer.handle(grant, view.id, inode.id);
        Ok(Self { node: Node { handle, attributes, non_exhaustive: () }, members })
    }

    fn walk(&self, path: &[Name]) -> Walked {
        let mut walked = Walked { start: self.node.attributes, steps: Vec::new(), stopped: None };
        for name in path {
            let step = match self.members.iter().find(|member| member.name == *name) {
                _ if walked.steps.last().is_some_and(|last| !last.handle.is_bundle()) => Err(Error::Bundle),
                Some(member) => Ok(member.root),
                None if name.is_dots() => Ok(self.node),
                None => Err(Error::NotFound),
            };
            match step {
                Ok(node) => walked.steps.push(node),
                Err(error) => return Walked { stopped: Some(error), ..walked },
            }
        }
        walked
    }

    /// Entries come without their nodes, as only a member's own volume knows its attributes.
    fn list(&self, op: &op::List) -> Listing {
        let dots = [Name::dot(), Name::dot_dot()].map(|name| (name, self.node));
        let all =
            dots.into_iter().chain(self.members.iter().map(|member| (member.name.clone(), member.root)));
        let mut later =
            all.zip(1..).filter(|(_, cookie)| *cookie > op.after).map(|((name, node), cookie)| Entry {
                name,
                cookie,
                inode: node.attributes.inode,
                kind: Kind::Directory,
                node: None,
                non_exhaustive: (),
            });
        let entries = later.by_ref().take((op.limit as usize).clamp(1, limits::LISTING_PAGE)).collect();
        Listing {
            directory: self.node.attributes,
            entries,
            complete: later.next().is_none(),
            last_cookie: None,
        }
    }
}

pub fn answer(call: Call<'_>, request: &Request) -> Result<Reply> {
    call.core.store.read(|index| {
        let folder =
            |handle: &Handle| Folder::load(call, index, &Scope::view_of_handle(call, index, handle)?);
        let attributes = |handle| folder(handle).map(|folder| folder.node.attributes);
        let epoch = call.core.write_epoch;
        Ok(match request {
            Request::Attach(op) => {
                let root = Folder::of_token(call, index, &op.token)?.node;
                Reply::Attach(op.path.is_empty().then_some(root).ok_or(Error::Bundle)?)
            }
            Request::Walk(op) => Reply::Walk(folder(&op.from)?.walk(&op.path)),
            Request::List(op) => Reply::List(folder(&op.directory)?.list(op)),
            Request::GetAttributes(op) => Reply::GetAttributes(attributes(&op.object)?),
            Request::CheckAccess(op) => Reply::CheckAccess((Allowed::BROWSING, attributes(&op.object)?)),
            Request::GetSpace(op) => Reply::GetSpace((Space::default(), attributes(&op.object)?)),
            Request::Open(op) if !op.truncate && !op.opening.access.contains(Access::WRITE) => {
                Reply::Open((epoch, None, attributes(&op.object)?))
            }
            Request::Sync(op) => Reply::Sync((attributes(&op.object)?, epoch)),
            Request::ListXattrs(op) => Reply::ListXattrs(folder(&op.object).map(|_| Vec::new())?),
            Request::GetXattr(op) => return folder(&op.object).and(Err(Error::NoAttribute)),
            Request::Read(_) | Request::Write(_) | Request::Append(_) | Request::Open(_) => {
                return Err(Error::IsDirectory);
            }
            Request::Create(_)
            | Request::RegisterClient(_)
            | Request::Link(_)
            | Request::Remove(_)
            | Request::Rename(_)
            | Request::SetAttributes(_)
            | Request::SetXattr(_) => return Err(Error::ReadOnly),
            _ => return Err(Error::Bundle),
        })
    })
}
