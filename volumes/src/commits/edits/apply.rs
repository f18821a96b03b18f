//! Applies edits through the ordinary operations on entries, which keep counts and usage records right.

use std::collections::{BTreeMap, BTreeSet};

use helixfs_store::Transaction;
use helixfs_store::format::{BLOCK, Body, Edits, EntryEdit, ObjectEdit, Touch, keys};
use helixfs_wire::{Error, Name, Result};

use crate::access::grants;
use crate::fs::content::preallocation;
use crate::fs::{Child, Inode, directories, usage_records, xattrs};

/// The entries that the edits replace must be there. `unlink` removes one whose object loses its last
/// name. Returns the entry that would have put a directory inside itself, if any. The transaction must not commit then.
pub fn apply<'a>(
    transaction: &mut Transaction<'_>,
    edits: &'a Edits,
    mut unlink: impl FnMut(&mut Transaction<'_>, &mut Inode, &Name, Child) -> Result<()>,
) -> Result<Option<&'a EntryEdit>> {
    let times = planned_times(transaction, edits)?;
    edits.objects.iter().try_for_each(|edit| write_object(transaction, edit))?;

    let (removed, mut leaving) = (BTreeSet::from_iter(edits.removed.iter().copied()), Vec::new());
    let mut moves = Vec::new();
    for entry in &edits.entries {
        let Some(object) = entry.before else { continue };
        if !removed.contains(&object) {
            moves.push((object, grants::share_around(transaction, entry.directory)?));
        }
        // Files are removed first, while their paths exist, so that clients who have them open keep them. Entries that
        // only move come next. Directories are then empty, and are removed from the bottom up.
        let turn = match removed.contains(&object) {
            true if Inode::load(transaction, object)?.is_directory() => {
                usize::MAX - usage_records::depth(transaction, object)?
            }
            is_removed => usize::from(!is_removed),
        };
        leaving.push((turn, entry));
    }
    leaving.sort_by_key(|(turn, _)| *turn);
    let mut cookies = BTreeMap::new();
    for (_, EntryEdit { directory, name, .. }) in leaving {
        let (mut parent, child) =
            (Inode::load(transaction, *directory)?, directories::find(transaction, *directory, name)?);
        let mut child =
            child.ok_or_else(|| Error::Inconsistent("an entry that was to change is missing".into()))?;
        cookies.insert((*directory, name), child.cookie);
        if removed.contains(&child.inode.id) {
            unlink(transaction, &mut parent, name, child)?;
        } else {
            directories::remove(transaction, &mut parent, name, &mut child)?;
            // Until it has its new name it is charged nowhere, as its old parent may be moving into it.
            child.inode.account = None;
            child.inode.save(transaction)?;
        }
        parent.save(transaction)?;
    }

    for entry in &edits.entries {
        let Some(object) = entry.after else { continue };
        let (mut parent, mut inode) =
            (Inode::load(transaction, entry.directory)?, Inode::load(transaction, object)?);
        if inode.is_directory() && directories::would_loop(transaction, object, &parent)? {
            return Ok(Some(entry));
        }
        let cookie = cookies.get(&(entry.directory, &entry.name)).copied();
        directories::add(transaction, &mut parent, &entry.name, &mut inode, cookie)?;
        inode.save(transaction)?;
        parent.save(transaction)?;
    }
    for edit in edits.objects.iter().filter(|edit| edit.record.names > 1) {
        if let (Some(mut file), Some(account)) = (Inode::find(transaction, edit.id)?, edit.record.account) {
            directories::prefer_place_below(transaction, &mut file, account)?;
            file.save(transaction)?;
        }
    }
    for (object, share) in moves {
        grants::note_move(transaction, &Inode::load(transaction, object)?, share)?;
    }
    for touch in times {
        if let Some(mut directory) = Inode::find(transaction, touch.directory)? {
            (directory.modified, directory.accessed) = (touch.modified, touch.accessed);
            directory.save(transaction)?;
        }
    }
    Ok(None)
}

/// A directory that nobody else has changed ends with the times that the edits gave it.
fn planned_times<'a>(transaction: &Transaction<'_>, edits: &'a Edits) -> Result<Vec<&'a Touch>> {
    let mut planned = Vec::new();
    for touch in &edits.touches {
        let found = Inode::find(transaction, touch.directory)?;
        planned.extend(found.is_none_or(|found| found.modified == touch.modified_before).then_some(touch));
    }
    Ok(planned)
}

fn write_object(transaction: &mut Transaction<'_>, edit: &ObjectEdit) -> Result<()> {
    let mut inode = match Inode::find(transaction, edit.id)? {
        Some(inode) => inode,
        None if edit.is_new => Inode::blank(transaction, edit.id, &edit.record),
        None => return Ok(()),
    };
    let record = &edit.record;
    (inode.mode, inode.owner, inode.private, inode.loss) = (record.mode, record.owner, None, record.loss);
    if !inode.is_directory() {
        (inode.modified, inode.accessed) = (record.modified, record.accessed);
    }
    if let Body::File(file) = &record.body {
        let ranges = [inode.file_mut(transaction)?.preallocated(), file.preallocated()].concat();
        inode.replace_content(transaction, file.content)?;
        let own = inode.file_mut(transaction)?;
        ranges.into_iter().try_for_each(|range| preallocation::add(transaction, own, range.blocks))?;
        preallocation::remove(transaction, own, file.content.size.div_ceil(BLOCK as u64)..u64::MAX)?;
    }
    xattrs::replace_all(transaction, &mut inode, &edit.xattrs)?;
    if inode.names == 0 && record.names > 0 && !edit.is_new {
        transaction.remove(keys::orphan(inode.located()))?;
    }
    inode.save(transaction)
}
