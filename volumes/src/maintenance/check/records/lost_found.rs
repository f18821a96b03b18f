//! `lost+found`, which takes the objects that have lost their names, and what is left of damaged files.

use helixfs_store::format::tables::OBJECTS;
use helixfs_store::format::{
    BLOCK, Body, Content, Directory, Entry, File, LOST_FOUND, Listed, NodeBody, NodeId, Object, ParentEntry,
    ROOT, RawKey, Subtree, TALLEST, Tree, UsageRecord, Version, keys,
};
use helixfs_store::index;
use helixfs_wire::limits::{FILE_SIZE, NAME_LENGTH};
use helixfs_wire::{Escaped, Name, ObjectId, Owner, Result};

use super::draft::Draft;
use super::queries::{height_of, places, top_of};
use super::rebuild;
use crate::fs::content::span;
use crate::fs::{DOT_DOT_COOKIE, Subject};

const NAME: &str = "lost+found";
/// As at the top of a volume, the capability is what keeps others out.
const MODE: u32 = 0o777;

/// Gives an object a name there, and keeps its id.
pub fn adopt(draft: &mut Draft<'_>, tree: Tree, id: ObjectId, object: Object, problem: &str) -> Result<()> {
    draft.touched.extend(object.account);
    draft.set(keys::orphan(tree.locate(id)).raw, None);
    let folder = folder(draft, tree)?;
    enter(draft, tree, (folder, &Name::new(id.0.to_string())?), id, object)?;
    draft.report_repaired(tree, id, problem, "gave it this name");
    Ok(())
}

/// Removes a damaged file. What is left of it gets a new id, as a client's handle would read its holes as data.
pub fn evacuate(
    draft: &mut Draft<'_>,
    tree: Tree,
    id: ObjectId,
    object: Object,
    problem: &str,
) -> Result<()> {
    let mut subjects = Vec::new();
    for place in places(draft, tree, id, &object)? {
        let name = rebuild::remove_entry(draft, tree, id, place)?;
        subjects.extend(name.map(|name| Subject::entry(tree, place.directory, &name)));
    }
    let xattrs = take_xattrs(draft, tree, id)?;
    draft.touched.extend(object.account);
    draft.write(tree, keys::object(id), None)?;
    let remedy = match object.content_bytes() {
        0 => "removed it".into(),
        _ => {
            let name = subjects.first().and_then(|subject| subject.name.as_ref());
            let copy = rescue(draft, id, name, object, &xattrs)?;
            format!("removed it, and what is left is {}", path_of(draft, &copy))
        }
    };
    subjects.extend(subjects.is_empty().then(|| Subject::object(tree, id)));
    subjects.into_iter().for_each(|subject| draft.report_on(subject, problem, Some(&remedy)));
    Ok(())
}

type Xattrs = Vec<(RawKey, Vec<u8>)>;

pub fn take_xattrs(draft: &mut Draft<'_>, tree: Tree, id: ObjectId) -> Result<Xattrs> {
    let mut taken = Vec::new();
    draft.each_of(tree, keys::xattr(id, &[]), |draft, key, value| {
        taken.push((key.clone(), value));
        draft.write::<Vec<u8>>(tree, key.into(), None)
    })?;
    Ok(taken)
}

/// Puts a copy of a file into the live tree's folder, unless one is there, and returns its name.
fn rescue(
    draft: &mut Draft<'_>,
    of: ObjectId,
    was: Option<&Name>,
    object: Object,
    xattrs: &Xattrs,
) -> Result<Name> {
    let version = (of, object.root_node());
    if let Some(name) = draft.rescued.get(&version) {
        return Ok(name.clone());
    }
    let id = draft.new_object_id();
    let mut name = id.0.to_string().into_bytes();
    name.extend(was.into_iter().flat_map(|was| [b"-", was.as_bytes()].concat()));
    let (name, folder) = (Name::new(&name[..name.len().min(NAME_LENGTH)])?, folder(draft, Tree::Live)?);
    for (key, value) in xattrs {
        draft.write(Tree::Live, keys::xattr(id, &key.tail), Some(value))?;
    }
    let copy = Object { loss: None, private: None, forked_bytes: 0, xattrs: xattrs.len() as u16, ..object };
    enter(draft, Tree::Live, (folder, &name), id, copy)?;
    draft.rescued.insert(version, name.clone());
    Ok(name)
}

fn path_of(draft: &Draft<'_>, name: &Name) -> String {
    let folder = draft.lost_found.get(&Tree::Live).copied().unwrap_or(ROOT);
    let location = Subject::entry(Tree::Live, folder, name).locate(&draft.tree(Tree::Live));
    Escaped(&location.path.unwrap_or_default()).to_string()
}

/// Makes a file of content that nothing refers to. It ends with its last block.
pub fn rescue_content(draft: &mut Draft<'_>, root: NodeId) -> Result<()> {
    let (mut spine, mut next) = (Vec::new(), draft.get(&keys::node(root))?.map(|node| node.body));
    let blocks = next.as_ref().map_or(0, NodeBody::block_count);
    while let Some(NodeBody::Branch(children)) = next.as_ref().filter(|_| spine.len() < TALLEST.into()) {
        let mut last = None;
        for (slot, child) in children.iter().enumerate().filter_map(|(slot, child)| Some((slot, (*child)?))) {
            if height_of(draft, child.node)?.is_some() {
                last = draft.get(&keys::node(child.node))?.map(|node| (slot as u64, node.body));
            }
        }
        spine.push(last.as_ref().map_or(0, |(slot, _)| *slot));
        next = last.map(|(_, body)| body);
    }
    let skipped = spine.iter().rev().zip(0..).map(|(slot, height)| slot.saturating_mul(span(height)));
    let first_block = skipped.fold(0, u64::saturating_add);
    let end =
        next.and_then(|leaf| leaf.own_blocks().last()).map_or(0, |(slot, block)| slot * BLOCK + block.length);
    let size = first_block.saturating_mul(BLOCK as u64).saturating_add(end as u64).min(FILE_SIZE);
    let content = Content { size, height: spine.len() as u8, root: Some(Subtree { node: root, blocks }) };
    let body = Body::File(File::from(content));
    let file = rebuild::blank(draft, body, (0o600, Owner::of_this_process()), None);
    let name = rescue(draft, ObjectId(0), None, file, &Vec::new())?;
    draft.report("there is data that belongs to no file", format!("made {} of it", path_of(draft, &name)));
    Ok(())
}

/// Saves the files that were written in a fork which has ended.
pub fn rescue_layer(draft: &mut Draft<'_>, version: Version) -> Result<()> {
    draft.each_in(OBJECTS, version, |draft, key, value| {
        let file = index::decode_stored::<Object>(&key, &value)?;
        let Some(file) =
            file.filter(|file| file.names > 0 && file.forked_bytes > 0 && file.content_bytes() > 0)
        else {
            return Ok(());
        };
        let name_in = |version| {
            let (key, live) = (keys::listed(file.place?).raw.into_version(version), draft.tree(Tree::Live));
            live.records().get(&key, |value| index::decode_stored::<Listed>(&key, value)).ok()??
        };
        let was = name_in(version).or_else(|| name_in(Version::LIVE)).map(|listed| listed.name);
        let name = rescue(draft, ObjectId(key.id), was.as_ref(), file, &Vec::new())?;
        draft.report("a file was written only in that fork", format!("it is {}", path_of(draft, &name)));
        Ok(())
    })
}

/// Finds or makes a tree's `lost+found`. A fork has its own at its top, so that a commit brings it along.
fn folder(draft: &mut Draft<'_>, tree: Tree) -> Result<ObjectId> {
    if let Some(folder) = draft.lost_found.get(&tree) {
        return Ok(*folder);
    }
    if draft.object(tree, ROOT)?.is_none_or(|root| !root.is_directory()) {
        rebuild::directory(draft, tree, ROOT, None)?;
    }
    let (mut top, mut number) = (ROOT, 0);
    if let Tree::Fork { grant, .. } = tree {
        let root = draft.get(&keys::grant(grant))?.map_or(ROOT, |grant| grant.root);
        let is_fit = draft.object(tree, root)?.is_some_and(|it| it.is_directory())
            && top_of(draft, tree, root)? == ROOT;
        (top, number) = (if is_fit { root } else { ROOT }, grant.0);
    }
    let folder = loop {
        let name = Name::new(if number == 0 { NAME.into() } else { format!("{NAME}.{number}") })?;
        let Some(Entry { object: id, .. }) = draft.tree(tree).get(&keys::entry(top, &name))? else {
            let id = ObjectId(draft.new_object_id().0 | LOST_FOUND);
            let body = Body::Directory(Directory::default());
            let folder = rebuild::blank(draft, body, (MODE, Owner::of_this_process()), None);
            enter(draft, tree, (top, &name), id, folder)?;
            break id;
        };
        let is_here = |it: Object| it.is_directory() && it.place.is_some_and(|place| place.directory == top);
        if id.0 & LOST_FOUND != 0 && draft.object(tree, id)?.is_some_and(is_here) {
            break id;
        }
        number = number.wrapping_add(1);
    };
    draft.lost_found.insert(tree, folder);
    Ok(folder)
}

/// Makes this the object's only name. If the name is taken, a new number is used instead.
fn enter(
    draft: &mut Draft<'_>,
    tree: Tree,
    (directory, name): (ObjectId, &Name),
    id: ObjectId,
    object: Object,
) -> Result<()> {
    let mut name = name.clone();
    while draft.tree(tree).get(&keys::entry(directory, &name))?.is_some() {
        name = Name::new(draft.new_object_id().0.to_string())?;
    }
    let mut parent = draft.tree(tree).require(&keys::object(directory))?;
    let mut cookie = DOT_DOT_COOKIE;
    if let Body::Directory(Directory { added, .. }) = &mut parent.body {
        // The count may be behind, if the directory has not been looked at yet.
        while cookie == DOT_DOT_COOKIE
            || draft.tree(tree).get(&keys::listed(ParentEntry { directory, cookie }))?.is_some()
        {
            *added = added.wrapping_add(1);
            cookie = added.wrapping_add(DOT_DOT_COOKIE);
        }
    }
    draft.save(tree, directory, &Object { modified: draft.now, ..parent })?;
    let place = ParentEntry { directory, cookie };
    draft.write(tree, keys::entry(directory, &name), Some(&Entry { object: id, cookie }))?;
    draft.write(tree, keys::listed(place), Some(&Listed { object: id, kind: object.kind(), name }))?;
    if object.is_directory() {
        let (record, guard) = (draft.usage(tree, id)?.unwrap_or_default(), Some((object.mode, object.owner)));
        draft.save_usage(tree, id, UsageRecord { parent: Some(directory), guard, ..record })?;
    }
    draft.save(tree, id, &Object { names: 1, place: Some(place), account: Some(directory), ..object })
}
