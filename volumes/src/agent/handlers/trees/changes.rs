//! The request that finds where two versions of a folder may differ, at a cost that follows the changes.
//!
//! Each version is a moment of the live tree, perhaps with a fork's layer over it. So the places are those that either
//! layer has changed, and those whose records were superseded between the two moments.

use std::sync::LazyLock;

use helixfs_store::format::tables::{LISTED, OBJECTS};
use helixfs_store::format::{Body, Epoch, Listed, RawKey, Tree, keys};
use helixfs_store::{Index, Until};
use helixfs_wire::limits::LISTING_PAGE;
use helixfs_wire::op::{self, ALL_LEVELS};
use helixfs_wire::{Error, ObjectId, Result, TreePath};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};

use super::Slice;
use super::walks::require_listable;
use crate::access::{View, VisiblePaths, snapshots};
use crate::agent::request::{Call, paths};
use crate::fs::{Inode, directories, forks};
use crate::limits;

type Parts = Vec<(TreePath, u32)>;

#[derive(Default, Serialize, Deserialize)]
struct Position {
    /// The two layers, and then the time between the moments.
    stage: usize,
    /// The last key that has been dealt with.
    after: Option<RawKey>,
    /// How far the entries that were added to the next key's folder have been listed.
    cookie: u64,
}

/// A key may hold a name from anywhere in the volume, so a client gets it encrypted, and padded to this length.
const SEALED_LENGTH: usize = 512;

static SEALING_KEY: LazyLock<Result<LessSafeKey>> = LazyLock::new(|| {
    let key = UnboundKey::new(&CHACHA20_POLY1305, &helixfs_wire::random::<32>()?);
    key.map(LessSafeKey::new).map_err(|_| Error::Unsupported)
});

impl Position {
    fn seal(&self) -> Result<Vec<u8>> {
        let (key, nonce) = (SEALING_KEY.as_ref().map_err(Error::clone)?, helixfs_wire::random()?);
        let mut bytes = helixfs_store::index::encode(self)?;
        bytes.resize(bytes.len().max(SEALED_LENGTH), 0);
        key.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut bytes)
            .map_err(|_| Error::Unsupported)?;
        Ok([&nonce[..], &bytes].concat())
    }

    fn open(sealed: &[u8]) -> Result<Self> {
        let (key, (nonce, bytes)) =
            (SEALING_KEY.as_ref().map_err(Error::clone)?, sealed.split_first_chunk().ok_or(Error::Lapsed)?);
        let mut bytes = bytes.to_vec();
        let opened = key.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), &mut bytes);
        helixfs_store::index::decode(opened.map_err(|_| Error::Lapsed)?)
    }
}

pub async fn list(call: Call<'_>, op: &op::ListChanges) -> Result<(Parts, Option<Vec<u8>>)> {
    let mut position = if op.after.is_empty() { Position::default() } else { Position::open(&op.after)? };
    let mut parts = Parts::new();
    for _ in 0..limits::SLICE {
        if call.core.store.read(|index| slice(call, index, op, &mut position, &mut parts))? {
            return Ok((parts, None));
        }
        if parts.iter().map(|(path, _)| 8 + path.byte_count()).sum::<usize>() > limits::PAGE_PATH_BYTES {
            break;
        }
        tokio::task::yield_now().await;
    }
    Ok((parts, Some(position.seal()?)))
}

/// Says whether all have been found.
fn slice(
    call: Call<'_>,
    index: &Index<'_>,
    op: &op::ListChanges,
    position: &mut Position,
    parts: &mut Parts,
) -> Result<bool> {
    let ((one, top), (other, other_top)) =
        (paths::locate(call, index, &op.one)?, paths::locate(call, index, &op.other)?);
    if top.id != other_top.id || !top.is_directory() {
        parts.push((TreePath::default(), ALL_LEVELS));
        return Ok(true);
    }
    snapshots::require_no_restore(index)?;
    require_listable(index, &one, &top).and(require_listable(index, &other, &other_top))?;
    let below =
        |view: &View| if let Tree::Fork { base, .. } = view.tree() { Tree::Past(base) } else { view.tree() };
    let epoch = |view: &View| if let Tree::Past(epoch) = below(view) { epoch } else { index.timeline.epoch };
    let mut views = [&one.view, &other.view];
    views.sort_by_key(|view| epoch(view));
    let (sides, keys) = match views.get(position.stage) {
        Some(&view) => {
            let keys = match view.tree() {
                Tree::Fork { grant, .. } => forks::changed_keys(
                    index,
                    grant,
                    &[OBJECTS, LISTED],
                    position.after.as_ref(),
                    limits::SLICE,
                )?,
                _ => Vec::new(),
            };
            (
                [(view, below(view)), (view, view.tree())],
                keys.into_iter().map(|key| (key.clone(), Some(key))).collect(),
            )
        }
        None => (
            views.map(|view| (view, below(view))),
            superseded(index, views.map(epoch), position.after.clone())?,
        ),
    };
    if keys.is_empty() {
        *position = Position { stage: position.stage.saturating_add(1), ..Position::default() };
        return Ok(position.stage > views.len());
    }
    let paths = sides.map(|(view, tree)| VisiblePaths::new(index.of(tree), view, top.id));
    let (trees, mut slice) = (sides.map(|(_, tree)| index.of(tree)), Slice::of(limits::SLICE));
    let mut finder = Finder { trees, paths, views, top: top.id, parts };
    for (listed, key) in keys {
        let is_whole = match key {
            Some(key) if key.table == LISTED => finder.entry(key).map(|()| true)?,
            Some(key) => finder
                .object(ObjectId(key.id), (position.stage >= views.len()).then_some(&mut position.cookie))?,
            None => true,
        };
        if is_whole {
            (position.after, position.cookie) = (Some(listed), 0);
        }
        if !is_whole || !slice.goes_on() {
            break;
        }
    }
    Ok(false)
}

/// Some keys of the list of superseded records, each with the record's own if the earlier epoch had it and it matters.
fn superseded(
    index: &Index<'_>,
    [earlier, later]: [Epoch; 2],
    after: Option<RawKey>,
) -> Result<Vec<(RawKey, Option<RawKey>)>> {
    let first = keys::superseded_from(earlier.next(), None).raw;
    let after = after.filter(|key| (key.table, key.version) == (first.table, first.version) && *key >= first);
    let first = keys::superseded_from(earlier.next(), after.map(|key| key.successor()));
    let describe = |(listed, born): (RawKey, Epoch)| {
        let key = RawKey::decode(&listed.tail)
            .filter(|key| born <= earlier && matches!(key.table, OBJECTS | LISTED));
        (listed, key)
    };
    Ok(index.scan(&first, Until::Id(later.0), limits::SLICE)?.into_iter().map(describe).collect())
}

/// Each pair is the earlier tree's and the later one's.
struct Finder<'a> {
    trees: [Index<'a>; 2],
    paths: [VisiblePaths<'a>; 2],
    views: [&'a View; 2],
    top: ObjectId,
    parts: &'a mut Parts,
}

impl Finder<'_> {
    /// A folder that has been made, moved or removed is found through its own entry, with all below it.
    fn unmoved(&mut self, folder: ObjectId) -> Result<Option<TreePath>> {
        let [earlier, later] = self.paths.each_mut().map(|paths| paths.of_folder(folder));
        let earlier = earlier?;
        Ok(later?.filter(|later| earlier.as_ref() == Some(later)))
    }

    fn add(&mut self, folder: &TreePath, listed: &Listed, depth: u32) {
        if !self.views.iter().any(|view| view.hides(listed.object)) {
            self.parts.push((folder.join(listed.name.as_bytes()), depth));
        }
    }

    fn entry(&mut self, key: RawKey) -> Result<()> {
        let Some(folder) = self.unmoved(ObjectId(key.id))? else { return Ok(()) };
        let [earlier, later] = self.trees.each_ref().map(|tree| tree.get::<Listed>(&key.clone().into()));
        let both = [earlier?, later?];
        if !matches!(&both, [Some(one), Some(other)] if (one.object, &one.name) == (other.object, &other.name))
        {
            both.iter().flatten().for_each(|listed| self.add(&folder, listed, ALL_LEVELS));
        }
        Ok(())
    }

    /// With a cookie, it also lists the entries that a folder has gained, as those supersede nothing. It says whether
    /// it has got to their end.
    fn object(&mut self, id: ObjectId, cookie: Option<&mut u64>) -> Result<bool> {
        let [earlier, later] = self.trees.each_ref().map(|tree| Inode::find(tree, id));
        let Some((earlier, later)) = earlier?.zip(later?) else { return Ok(true) };
        let places = directories::places(&self.trees[1], &later)?;
        if id == self.top || places.is_none() {
            self.parts.push((TreePath::default(), if places.is_none() { ALL_LEVELS } else { 0 }));
        }
        for place in places.into_iter().flatten() {
            if let Some(folder) = self.unmoved(place.directory)? {
                self.add(&folder, &self.trees[1].require(&keys::listed(place))?, 0);
            }
        }
        let (Body::Directory(directory), Some(cookie)) = (&earlier.body, cookie) else { return Ok(true) };
        let Some(folder) = self.unmoved(id)? else { return Ok(true) };
        let after = directories::last_cookie(directory).max(*cookie);
        let page = directories::list(&self.trees[1], id, after, LISTING_PAGE, limits::LISTING_STEPS)?;
        page.entries.iter().for_each(|(_, listed)| self.add(&folder, listed, ALL_LEVELS));
        let next = page.stopped_at.or(page.entries.get(LISTING_PAGE - 1).map(|(cookie, _)| *cookie));
        Ok(next.map(|next| *cookie = next).is_none())
    }
}
