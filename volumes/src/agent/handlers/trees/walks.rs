//! Requests that walk a tree depth-first by name, a page at a time.

use std::sync::Arc;

use bytes::Bytes;
use helixfs_store::Index;
use helixfs_store::format::{Body, Directory, Entry, HISTORY};
use helixfs_wire::limits::{BATCH, COPIED_XATTRS, INLINE, TRANSFER};
use helixfs_wire::op::{self, Detail, TreeEntry, TreePage, WalkOptions, Xattrs};
use helixfs_wire::{Access, Error, Mode, Name, ObjectId, Result, Rights, Seek, TreePath, tree_path};

use super::Slice;
use super::reader::{self, Reader, Started};
use crate::agent::request::{Call, Scope, paths, snapshot_folder};
use crate::commits::in_doubt;
use crate::fs::{ENDED_LINK, Inode, directories, posix, usage_records, xattrs};
use crate::limits;
use crate::open_state::{Isolation, Level, Position, Stream, Walk};

/// With one more entry, a page is still about a transfer.
const PAGE_BYTES: usize = TRANSFER - INLINE;
/// A page that finds few entries ends after this many slices, so that its client can call the walk off.
const SLICES_PER_PAGE: usize = 256;

pub async fn open(call: Call<'_>, op: &op::OpenTree) -> Result<TreePage> {
    if op.options.parts.len() > BATCH {
        return Err(Error::too_many("parts in one walk"));
    }
    let open = &call.core.open;
    let walk = call.core.store.read(|index| {
        let (scope, top) = paths::locate(call, index, &op.top)?;
        // The walk would not hear of a change that a mirror applies.
        if op.options.is_isolated && call.core.replication.role().is_mirror() {
            return Err(Error::Unsupported);
        }
        let (share, parts) = (scope.view.lineage.top_share(), op.options.parts.clone().into());
        let mut position =
            Position { parts, levels: Vec::new(), memory: open.walk_memory.0.allocation(share) };
        position.charge()?;
        open.walks.get_or_open((call.agent, op.open), share, || {
            let isolation = op.options.is_isolated.then(Arc::<Isolation>::default);
            isolation.iter().for_each(|isolation| open.isolations.cover(isolation, top.tree, top.id));
            let options = WalkOptions { parts: Vec::new(), ..op.options };
            Walk { top: (scope.view.clone(), top.id), options, isolation, position: position.into() }
        })
    })?;
    page(call, &walk, 0, &Seek::default()).await
}

pub async fn read(call: Call<'_>, op: &op::ReadTree) -> Result<TreePage> {
    page(call, &*call.core.open.walks.get(call.agent, op.open)?, op.number, &op.from).await
}

async fn page(call: Call<'_>, stream: &Stream<Walk>, number: u64, from: &Seek) -> Result<TreePage> {
    let (turn, walk, mut page) = (stream.turn(number).await?, &stream.state, Page::default());
    for _ in 0..SLICES_PER_PAGE {
        let sliced = reader::read(call, Some(walk), |reader| {
            let position = &mut *walk.position.lock();
            Walker { reader, walk, position, from, page: &mut page }.slice()
        });
        let (places, started): (Vec<_>, Vec<_>) = std::mem::take(&mut page.contents).into_iter().unzip();
        // Content that cannot be had now is asked for later, by a request that can wait for it or say why not.
        for (place, fetched) in places.into_iter().zip(reader::finish(call, started).await?) {
            if let Detail::File { data, .. } = &mut page.entries[place].detail {
                *data = fetched.ok();
            }
        }
        match sliced {
            Err(error) if page.entries.is_empty() => return Err(error),
            Ok(()) if !page.is_last && page.bytes < PAGE_BYTES => tokio::task::yield_now().await,
            // The next page meets the error again.
            _ => break,
        }
    }
    if call.has_seen_unstable() {
        call.core.store.log.synced().await?;
    }
    turn.finish();
    Ok(TreePage { entries: page.entries, is_last: page.is_last })
}

#[derive(Default)]
struct Page {
    entries: Vec<TreeEntry>,
    /// Each with the place of its entry.
    contents: Vec<(usize, Started)>,
    bytes: usize,
    is_last: bool,
}

/// A level of the walk, for as long as the lock is held.
struct Listing<'a> {
    scope: Scope<'a>,
    folder: Inode,
    entries: std::vec::IntoIter<(Name, Entry)>,
    /// The least name after those, if there may be more.
    next: Option<Vec<u8>>,
}

struct Walker<'a, 'w> {
    reader: &'w Reader<'a, 'w>,
    walk: &'w Walk,
    position: &'w mut Position,
    from: &'w Seek,
    page: &'w mut Page,
}

/// Whether an error belongs to one entry, so that the walk can go on. The rest is worth waiting for, or is the grant's.
fn is_local(error: &Error) -> bool {
    !matches!(
        error,
        Error::InDoubt(_) | Error::Restoring | Error::Refused(_) | Error::Inconsistent(_) | Error::Disk(_)
    )
}

impl<'a> Walker<'a, '_> {
    /// The position moves only past what is in the page, so a slice that fails can be repeated.
    fn slice(&mut self) -> Result<()> {
        let (mut listings, mut slice) = (Vec::new(), Slice::of(limits::SLICE));
        self.reader.of_view(&self.walk.top.0, self.walk.top.1)?;
        self.position.charge()?;
        loop {
            if !self.position.levels.is_empty() {
                listings.resize_with(self.position.levels.len(), || None);
                self.advance(&mut listings)?;
            } else if let Some((path, depth)) = self.position.parts.front().cloned() {
                self.visit_part(path, depth)?;
                self.position.parts.pop_front();
            } else {
                self.page.is_last = true;
            }
            if self.page.is_last || self.page.bytes >= PAGE_BYTES || !slice.goes_on() {
                return Ok(());
            }
        }
    }

    /// Visits the next entry of the innermost level, or leaves that. `listings` has a place for each level.
    fn advance(&mut self, listings: &mut Vec<Option<Listing<'a>>>) -> Result<()> {
        let (Some(level), Some(listing)) = (self.position.levels.last_mut(), listings.pop()) else {
            return Ok(());
        };
        let listing = listing.map_or_else(|| enter(self.reader, self.walk, level), |it| Ok(Some(it)))?;
        let Some((mut listing, first)) = listing.zip(self.from.first_in(&level.path)) else {
            return Ok(_ = self.position.levels.pop());
        };
        if let Some((name, entry)) = listing.entries.next() {
            self.visit_entry(&listing, &name, entry.object)?;
        } else if let Some(next) = listing.next.take() {
            level.next = next.as_slice().max(first).max(&level.next).to_vec();
            listing = listing.read_from(self.reader, &level.next)?;
        } else {
            return Ok(_ = self.position.levels.pop());
        }
        listings.push(Some(listing));
        Ok(())
    }

    fn visit_part(&mut self, path: TreePath, depth: u32) -> Result<()> {
        let (mut scope, mut inode) = self.reader.of_view(&self.walk.top.0, self.walk.top.1)?;
        for name in path.names() {
            let is_folder = inode
                .is_directory()
                .then(|| paths::child(self.reader.then, &scope, &inode, &Name::new(name)?));
            let Some(child) = is_folder.transpose()?.flatten() else { return Ok(()) };
            inode = self.cross(&mut scope, child.inode)?;
        }
        self.visit(&scope, &inode, path, depth)
    }

    fn visit_entry(&mut self, listing: &Listing<'a>, name: &Name, id: ObjectId) -> Result<()> {
        let (then, at) = (self.reader.then, self.position.levels.len() - 1);
        let (path, depth) =
            (self.position.levels[at].path.join(name.as_bytes()), self.position.levels[at].depth);
        if !listing.scope.view.hides(id) && self.from.first_in(&path).is_some() {
            let mut beyond = None;
            let mut inode = match listing.folder.id {
                HISTORY => paths::step(then, beyond.insert(listing.scope.clone()), &listing.folder, name)?,
                _ => Inode::load(&then.of(listing.folder.tree), id)?,
            };
            if inode.is_link() {
                inode = self.cross(beyond.insert(listing.scope.clone()), inode)?;
            }
            if inode.is_directory() || !self.walk.options.only_folders {
                self.visit(beyond.as_ref().unwrap_or(&listing.scope), &inode, path, depth)?;
            }
        }
        self.position.levels[at].next = tree_path::after(name.as_bytes());
        Ok(())
    }

    fn cross(&self, scope: &mut Scope<'a>, inode: Inode) -> Result<Inode> {
        if !inode.is_link() || !self.walk.options.crosses_links {
            return Ok(inode);
        }
        let target = paths::cross(self.reader.then, scope, inode)?;
        let isolations = &self.reader.call.core.open.isolations;
        self.walk.isolation.iter().for_each(|isolation| isolations.cover(isolation, target.tree, target.id));
        // The link may have been revoked since the walk's moment.
        self.reader.of_view(&scope.view, target.id).map(|_| target)
    }

    /// Adds an object to the page, and a level for it if it is to be entered.
    fn visit(&mut self, scope: &Scope<'_>, inode: &Inode, path: TreePath, depth: u32) -> Result<()> {
        self.reader.require_still_shared(scope, inode.id)?;
        self.reader.call.note_seen(inode.id);
        in_doubt::require_object(self.reader.then, inode.located())?;
        let (node, is_passed) = (scope.node(inode), self.from.has_passed(&path));
        let (handle, xattrs, detail) = (Some(node.handle), Xattrs::default(), Detail::Nothing);
        let mut entry =
            TreeEntry { path, attributes: node.attributes, handle, xattrs, detail, problem: None };
        let described = self.describe(scope, inode, &mut entry);
        let is_entered = entry.is_folder() && depth > 0;
        match described
            .and_then(|()| if is_entered { require_listable(self.reader.then, scope, inode) } else { Ok(()) })
        {
            Err(error) if is_local(&error) => entry.problem = Some(error.into()),
            Err(error) => return Err(error),
            Ok(()) if is_entered => {
                let (view, path) = (scope.view.clone(), entry.path.clone());
                self.position.levels.push(Level {
                    view,
                    folder: inode.id,
                    path,
                    next: Vec::new(),
                    depth: depth - 1,
                });
            }
            Ok(()) => {}
        }
        if is_passed {
            return Ok(());
        }
        if self.walk.options.with_content
            && entry.is_small()
            && matches!(entry.detail, Detail::File { .. })
            && let Ok(started) = self.reader.start_reading(scope, inode, 0, INLINE)
        {
            self.page.contents.push((self.page.entries.len(), started));
            self.page.bytes += entry.attributes.size as usize;
        }
        self.page.bytes += entry.byte_count();
        self.page.entries.push(entry);
        Ok(())
    }

    fn describe(&self, scope: &Scope<'_>, inode: &Inode, entry: &mut TreeEntry) -> Result<()> {
        let index = &self.reader.then.of(inode.tree);
        inode.require_intact().and_then(|()| scope.require_on(inode, Rights::empty()))?;
        let is_above = |level: &Level| (level.folder, level.view.tree()) == (inode.id, inode.tree);
        entry.detail = match &inode.body {
            Body::File(_) => {
                Detail::File { blocks: inode.root_node().map(|it| (it.family, it.copy)), data: None }
            }
            Body::Directory(_) if scope.view.has_links() && self.position.levels.iter().any(is_above) => {
                Detail::Loop
            }
            Body::Directory(_) if inode.id == HISTORY || inode.private.is_some() => Detail::Nothing,
            Body::Directory(directory) => Detail::Directory {
                entries: directory.entries,
                below: usage_records::usage_below(index, inode.id)?,
            },
            Body::Symlink(target) => Detail::Symlink(target.clone().into()),
            Body::Link { .. } => Detail::Link(Bytes::from_static(ENDED_LINK)),
            _ => Detail::Nothing,
        };
        if self.walk.options.with_xattrs && (inode.xattrs > 0 || inode.loss.is_some()) {
            inode.require_all_xattrs().and_then(|()| posix::require(&scope.user, inode, Access::READ))?;
            if inode.xattr_bytes > COPIED_XATTRS as u64 {
                return Err(Error::too_many("bytes in its extended attributes to copy them"));
            }
            let all = xattrs::all(index, inode.id, inode)?;
            let copied = all.iter().filter(|(name, _)| name.starts_with(Xattrs::COPIED));
            entry.xattrs = copied.map(|(name, value)| (&name[..], Some(&value[..]))).collect();
        }
        Ok(())
    }
}

/// What `List` takes.
pub(super) fn require_listable(index: &Index<'_>, scope: &Scope<'_>, folder: &Inode) -> Result<()> {
    scope.require(Rights::READ)?;
    folder.require_outside_instance()?;
    posix::require(&scope.user, folder, Access::READ | Access::EXECUTE)?;
    scope.act_as(folder, Mode::ReadCopy)?;
    in_doubt::require_whole(index, folder.located())
}

/// There is no listing of a folder that has gone while a walk that is not isolated was in it.
fn enter<'a>(reader: &Reader<'a, '_>, walk: &Walk, level: &Level) -> Result<Option<Listing<'a>>> {
    let (scope, folder) = match reader.of_view(&level.view, level.folder) {
        Err(Error::Stale) if walk.isolation.is_none() => return Ok(None),
        found => found?,
    };
    require_listable(reader.then, &scope, &folder)?;
    let is_barren = |it: &Directory| walk.options.only_folders && it.subdirectories == 0;
    let is_empty = matches!(&folder.body, Body::Directory(it) if folder.id != HISTORY && (it.entries == 0 || is_barren(it)));
    let next = (!is_empty).then(Vec::new);
    Ok(Some(Listing { scope, folder, entries: Vec::new().into_iter(), next }))
}

impl Listing<'_> {
    fn read_from(self, reader: &Reader<'_, '_>, least: &[u8]) -> Result<Self> {
        let (entries, next) = match self.folder.id {
            HISTORY => snapshot_folder::by_name(reader.then, &self.scope, least)?,
            id => directories::by_name(&reader.then.of(self.folder.tree), id, least)?,
        };
        Ok(Self { entries: entries.into_iter(), next, ..self })
    }
}
