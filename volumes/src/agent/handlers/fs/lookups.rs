//! Requests that find objects.

use helixfs_store::Index;
use helixfs_store::format::{HISTORY, Listed};
use helixfs_wire::op::{self, Entry, Listing, Walked};
use helixfs_wire::{Access, Attributes, Error, Kind, Mode, Name, Node, Result, Rights, limits};

use crate::agent::request::{Call, Scope, checked, paths, snapshot_folder};
use crate::commits::in_doubt;
use crate::fs::directories::{self, Page};
use crate::fs::{DOT_COOKIE, DOT_DOT_COOKIE, Inode, posix};

pub fn attach(call: Call<'_>, op: &op::Attach) -> Result<Node> {
    checked::read_by_token(call, &op.token, |index, mut scope| {
        paths::resolve(index, &mut scope, &op.path).map(|inode| scope.node(&inode))
    })
}

pub fn walk(call: Call<'_>, op: &op::Walk) -> Result<Walked> {
    paths::check_depth(&op.path)?;
    call.core.store.read(|index| {
        let (mut scope, start) = Scope::of_handle(call, index, &op.from)?;
        let mut walked = Walked { start: scope.attributes(&start), steps: Vec::new(), stopped: None };
        let end = op.path.iter().try_fold(start, |directory, name| {
            paths::step(index, &mut scope, &directory, name)
                .inspect(|inode| walked.steps.push(scope.node(inode)))
        });
        match end {
            Err(error) if error.is_fault() || error.is_passing() => Err(error),
            end => Ok(Walked { stopped: end.err(), ..walked }),
        }
    })
}

/// Clients take an empty page for the end, so it goes on until it has an entry. Others get the lock in between.
pub async fn list(call: Call<'_>, op: &op::List) -> Result<Listing> {
    let mut after = op.after;
    loop {
        match list_after(call, op, after)? {
            (listing, Some(stopped_at)) if listing.entries.is_empty() => after = stopped_at,
            (listing, _) => return Ok(listing),
        }
        tokio::task::yield_now().await;
    }
}

fn list_after(call: Call<'_>, op: &op::List, after: u64) -> Result<(Listing, Option<u64>)> {
    checked::read(call, &op.directory, |index, scope, mut directory| {
        let last_cookie = directories::last_cookie(directory.directory()?);
        scope.require(Rights::READ)?;
        match op.open {
            Some(_) => scope.require_content(&directory, Access::READ, op.open)?,
            None => posix::require(&scope.user, &directory, Access::READ)?,
        }
        scope.act_as(&directory, Mode::ReadCopy)?;
        in_doubt::require_whole(index, directory.located())?;
        let limit = (op.limit as usize).clamp(1, limits::LISTING_PAGE);
        let with_nodes = op.with_nodes && posix::require_search(&scope.user, &directory).is_ok();
        let lister = Lister { index, scope, with_nodes, is_private: directory.private.is_some() };

        let mut entries = Vec::new();
        if after < DOT_DOT_COOKIE && !lister.is_private && directory.is_alive(index)? {
            entries.extend(
                (after < DOT_COOKIE).then(|| lister.entry(scope, Name::dot(), DOT_COOKIE, &directory)),
            );
            let mut above = scope.clone();
            let parent = paths::parent(index, &mut above, &directory)?;
            entries.push(lister.entry(&above, Name::dot_dot(), DOT_DOT_COOKIE, &parent));
        }
        let Page { entries: page, stopped_at } = visible_entries(index, scope, &directory, after, limit + 1)?;
        entries.extend(page.into_iter().map(|(cookie, listed)| lister.listed(cookie, listed)));
        if directory.id == HISTORY {
            let snapshots = snapshot_folder::entries(index, scope, after, limit + 1)?.into_iter();
            entries.extend(snapshots.map(|(epoch, name, inside, root)| {
                lister.entry(&inside, name, snapshot_folder::cookie_of(epoch), &root)
            }));
        }
        let complete = entries.len() <= limit && stopped_at.is_none();
        entries.truncate(limit);
        // These two number their entries in other ways.
        let last_cookie = (directory.id != HISTORY && !lister.is_private).then_some(last_cookie);
        Ok((Listing { directory: scope.attributes(&directory), entries, complete, last_cookie }, stopped_at))
    })
}

fn visible_entries(
    index: &Index<'_>,
    scope: &Scope<'_>,
    directory: &Inode,
    after: u64,
    limit: usize,
) -> Result<Page> {
    let Page { mut entries, stopped_at } = match scope.version_of(directory) {
        Some(instance) => instance.entries.lock().list(index, instance.original.object, after, limit)?,
        None => directories::list(index, directory.id, after, limit, crate::limits::LISTING_STEPS)?,
    };
    let stopped_at = stopped_at.or(entries.get(limit - 1).map(|(cookie, _)| *cookie));
    entries.retain(|(_, listed)| !scope.view.hides(listed.object));
    Ok(Page { entries, stopped_at })
}

struct Lister<'a> {
    index: &'a Index<'a>,
    scope: &'a Scope<'a>,
    with_nodes: bool,
    is_private: bool,
}

impl Lister<'_> {
    fn entry(&self, scope: &Scope<'_>, name: Name, cookie: u64, inode: &Inode) -> Entry {
        let node = (self.with_nodes && scope.view.can_be_listed(self.index)).then(|| scope.node(inode));
        let (kind, inode) = (inode.kind(), scope.view.inode_number(inode.id));
        Entry { name, cookie, inode, kind, node, non_exhaustive: () }
    }

    /// An entry whose object is damaged or out of reach is still listed. Looking it up gives the error.
    fn listed(&self, cookie: u64, Listed { object, kind, name }: Listed) -> Entry {
        let Self { index, scope, .. } = *self;
        let load = || match self.is_private {
            true => scope.find(index, object).ok(),
            false => in_doubt::require_object(index, index.tree.locate(object))
                .and_then(|()| Inode::find(index, object))
                .ok()?
                .filter(|inode| inode.require_intact().is_ok()),
        };
        // A link to another share is listed with the kind of a symbolic link.
        match (self.with_nodes || kind == Kind::Symlink).then(load).flatten() {
            Some(link) if link.is_link() => {
                let mut beyond = scope.clone();
                if let Ok(target) = paths::cross(index, &mut beyond, link) {
                    return self.entry(&beyond, name, cookie, &target);
                }
            }
            Some(inode) => return self.entry(scope, name, cookie, &inode),
            None => {}
        }
        Entry { name, cookie, inode: scope.view.inode_number(object), kind, node: None, non_exhaustive: () }
    }
}

pub fn read_link(call: Call<'_>, op: &op::ReadLink) -> Result<(Vec<u8>, Attributes)> {
    checked::read(call, &op.object, |_, scope, link| {
        scope.require_on(&link, Rights::empty())?;
        let target = link.link_target().ok_or_else(|| Error::invalid("not a symbolic link"))?;
        Ok((target.to_vec(), scope.attributes(&link)))
    })
}
