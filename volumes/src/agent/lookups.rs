//! Requests that find objects.

use helixfs_protocol::op::{self, Entry, Listing, Walked};
use helixfs_protocol::{Access, Attributes, Error, Kind, Name, Node, Result, Rights, limits};

use super::Call;
use super::scope::{Scope, check_depth};
use crate::directories::{self, DOT_COOKIE, DOT_DOT_COOKIE};
use crate::format::Body;
use crate::objects::Inode;
use crate::posix;

pub fn attach(call: Call<'_>, op: &op::Attach) -> Result<Node> {
    call.core.store.read(|index| {
        let scope = Scope::of_token(call, index, &op.token)?;
        Ok(scope.node(&scope.resolve(index, &op.path)?))
    })
}

pub fn walk(call: Call<'_>, op: &op::Walk) -> Result<Walked> {
    check_depth(&op.path)?;
    call.read(&op.from, |index, scope, start| {
        let mut walked = Walked { start: scope.attributes(&start), steps: Vec::new(), stopped: None };
        let end = op.path.iter().try_fold(start, |directory, name| {
            scope.step(index, &directory, name).inspect(|inode| walked.steps.push(scope.node(inode)))
        });
        match end {
            Err(fault @ (Error::Damaged(_) | Error::Disk(_))) => Err(fault),
            end => Ok(Walked { stopped: end.err(), ..walked }),
        }
    })
}

pub fn list(call: Call<'_>, op: &op::List) -> Result<Listing> {
    call.read(&op.directory, |index, scope, mut directory| {
        directory.directory()?;
        scope.require(Rights::READ)?;
        match op.open {
            Some(_) => scope.require_content(&directory, Access::READ, op.open)?,
            None => posix::require(&scope.user, &directory, Access::READ)?,
        }
        let limit = (op.limit as usize).clamp(1, limits::LISTING_PAGE);
        let with_nodes = op.with_nodes && posix::require_search(&scope.user, &directory).is_ok();
        let dots = |name, cookie, inode: &Inode| Entry {
            name,
            cookie,
            inode: inode.id.0,
            kind: Kind::Directory,
            node: with_nodes.then(|| scope.node(inode)),
        };

        let mut entries = Vec::new();
        if op.after < DOT_DOT_COOKIE && directory.names > 0 {
            entries.extend((op.after < DOT_COOKIE).then(|| dots(Name::dot(), DOT_COOKIE, &directory)));
            entries.push(dots(Name::dot_dot(), DOT_DOT_COOKIE, &scope.parent(index, &directory)?));
        }
        for (cookie, listed) in directories::list(index, directory.id, op.after, limit + 1)? {
            // An entry whose object is damaged is still listed. Looking it up gives the error.
            let inode = with_nodes.then(|| Inode::load(index, listed.object).ok()).flatten();
            let node = inode.map(|inode| scope.node(&inode));
            entries.push(Entry {
                name: listed.name,
                cookie,
                inode: listed.object.0,
                kind: listed.kind,
                node,
            });
        }
        let complete = entries.len() <= limit;
        entries.truncate(limit);
        Ok(Listing { directory: scope.attributes(&directory), entries, complete })
    })
}

pub fn read_link(call: Call<'_>, op: &op::ReadLink) -> Result<(Vec<u8>, Attributes)> {
    call.read(&op.object, |_, scope, link| {
        scope.require_on(&link, Rights::empty())?;
        match &link.body {
            Body::Symlink(target) => Ok((target.clone(), scope.attributes(&link))),
            _ => Err(Error::invalid("not a symbolic link")),
        }
    })
}
