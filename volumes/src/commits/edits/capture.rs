//! Works out the edits between two states of a tree, from the keys that may differ.

use helixfs_store::Index;
use helixfs_store::format::{Body, Edits, EntryEdit, Object, ObjectEdit, RawKey, Touch, keys, tables};
use helixfs_wire::{Error, Name, ObjectId, Result};

use crate::fs::xattrs;
use crate::limits;

type Xattrs = Vec<(Vec<u8>, Vec<u8>)>;

/// Some objects and entries as they are in the later state, which may then be rolled back.
#[derive(Default)]
pub struct Image {
    objects: Vec<(ObjectId, Option<(Object, Xattrs)>)>,
    entries: Vec<(ObjectId, Name, Option<ObjectId>)>,
}

impl Image {
    pub fn take(index: &Index<'_>, changed: &[RawKey]) -> Result<Self> {
        let (mut image, mut xattr_bytes) = (Self::default(), 0);
        for key in changed {
            let id = ObjectId(key.id);
            match key.table {
                tables::OBJECTS => {
                    let found = with_xattrs(index, id)?;
                    let own = found.as_ref().map_or(0, |(object, _)| object.xattr_bytes);
                    xattr_bytes = own.saturating_add(xattr_bytes);
                    image.objects.push((id, found));
                }
                // What has been made in an instance counts once that commits.
                tables::ENTRIES if index.get(&keys::object(id))?.is_none_or(|it| it.private.is_none()) => {
                    let name = Name::new(&key.tail)?;
                    let object = named(index, id, &name)?;
                    image.entries.push((id, name, object));
                }
                _ => {}
            }
            if xattr_bytes > limits::EDITED_XATTR_BYTES {
                return Err(Error::too_many("extended attributes for one commit"));
            }
        }
        Ok(image)
    }

    pub fn edits_since(self, earlier: &Index<'_>) -> Result<Edits> {
        let mut edits = Edits::default();
        for (directory, name, after) in self.entries {
            let before = named(earlier, directory, &name)?;
            edits.entries.extend((before != after).then_some(EntryEdit { directory, name, before, after }));
        }
        for (id, after) in self.objects {
            let before = with_xattrs(earlier, id)?;
            let had_name = before.as_ref().is_some_and(|(object, _)| object.names > 0);
            let Some(after) = after.filter(|(object, _)| object.private.is_none()) else {
                edits.removed.extend(had_name.then_some(id));
                continue;
            };
            let (has_name, is_new) = (after.0.names > 0, before.is_none());
            edits.removed.extend((had_name && !has_name).then_some(id));
            if let Body::Directory(_) = after.0.body {
                let Object { modified, accessed, .. } = after.0;
                let modified_before = before.as_ref().map_or(modified, |(object, _)| object.modified);
                edits.touches.push(Touch { directory: id, modified_before, modified, accessed });
            }
            let is_edited = match &before {
                Some(before) => {
                    !is_alike(before, &after) || is_touched(&before.0, &after.0) || (has_name && !had_name)
                }
                None => has_name,
            };
            let (record, xattrs) = after;
            edits.objects.extend(is_edited.then_some(ObjectEdit { id, is_new, record, xattrs }));
        }
        Ok(edits)
    }
}

pub fn named(index: &Index<'_>, directory: ObjectId, name: &Name) -> Result<Option<ObjectId>> {
    Ok(index.get(&keys::entry(directory, name))?.map(|entry| entry.object))
}

fn with_xattrs(index: &Index<'_>, id: ObjectId) -> Result<Option<(Object, Xattrs)>> {
    let Some(object) = index.get(&keys::object(id))? else { return Ok(None) };
    xattrs::all(index, id, &object).map(|xattrs| Some((object, xattrs)))
}

/// Whether both trees have the object, with other content or attributes. Its names and times do not count.
pub fn differs(one: &Index<'_>, other: &Index<'_>, id: ObjectId) -> Result<bool> {
    let both = with_xattrs(one, id)?.zip(with_xattrs(other, id)?);
    Ok(both.is_some_and(|(one, other)| !is_alike(&one, &other)))
}

/// Content that two trees share is copied before it changes, so equal roots mean equal bytes.
fn is_alike((one, one_xattrs): &(Object, Xattrs), (other, other_xattrs): &(Object, Xattrs)) -> bool {
    let traits = |object: &Object| (object.content(), object.mode, object.owner, object.private.is_some());
    traits(one) == traits(other) && one_xattrs == other_xattrs
}

/// A directory's times are a [`Touch`] instead.
fn is_touched(one: &Object, other: &Object) -> bool {
    !one.is_directory() && (one.modified, one.accessed) != (other.modified, other.accessed)
}
