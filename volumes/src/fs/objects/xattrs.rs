//! Extended attributes, and the count of them that their object keeps. The caller saves the object.

use helixfs_store::format::{Object, keys};
use helixfs_store::{Index, Transaction, Until};
use helixfs_wire::{Error, ObjectId, Result};

use super::Inode;
use crate::limits;

/// Sets or removes an attribute, and says whether it existed.
pub fn store(
    transaction: &mut Transaction<'_>,
    inode: &mut Inode,
    name: &[u8],
    value: Option<Vec<u8>>,
) -> Result<bool> {
    let key = keys::xattr(inode.id, name);
    let old = transaction.get(&key)?;
    let (existed, size) = (old.is_some(), |value: &Vec<u8>| (name.len() + value.len()) as u64);
    inode.xattr_bytes = inode.xattr_bytes.saturating_sub(old.as_ref().map_or(0, size));
    inode.xattr_bytes = inode.xattr_bytes.saturating_add(value.as_ref().map_or(0, size));
    inode.xattrs = inode.xattrs.saturating_sub(existed.into()).saturating_add(value.is_some().into());
    match value {
        Some(_) if inode.xattrs > limits::XATTRS_PER_OBJECT => return Err(Error::NoSpace),
        Some(value) => transaction.put(key, &value)?,
        None if existed => transaction.remove(key)?,
        None => {}
    }
    Ok(existed)
}

/// In the order of their names.
pub fn all(index: &Index<'_>, id: ObjectId, object: &Object) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    if object.xattrs == 0 {
        return Ok(Vec::new());
    }
    let stored = index.scan(&keys::xattr(id, &[]), Until::EndOfId, object.xattrs.into())?;
    Ok(stored.into_iter().map(|(key, value)| (key.tail.to_vec(), value)).collect())
}

pub fn replace_all(
    transaction: &mut Transaction<'_>,
    inode: &mut Inode,
    new: &[(Vec<u8>, Vec<u8>)],
) -> Result<()> {
    if inode.xattrs > 0 {
        for (key, _) in transaction.scan(&keys::xattr(inode.id, &[]), Until::EndOfId, usize::MAX)? {
            store(transaction, inode, &key.tail, None)?;
        }
    }
    new.iter().try_for_each(|(name, value)| store(transaction, inode, name, Some(value.clone())).map(drop))
}
