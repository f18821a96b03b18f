//! Finds a record in a snapshot, a fork or a tree that is being restored. The past is kept beside the live tree and
//! not in its keys, so that a live lookup stays one point lookup.
//!
//! A live record was true from its birth until now. One under [`Version::PAST`] was true from its birth
//! until the epoch that ends its key. So an epoch's record takes a lookup and at most one seek, however
//! many snapshots there are.

use helixfs_wire::Result;

use super::encoding::undecodable;
use super::{Index, Records};
use crate::format::{Birth, Epoch, RawKey, Tree, Version};

/// A stored value of a tree.
pub struct Slot {
    pub born: Epoch,
    pub record: Option<Vec<u8>>,
}

impl Slot {
    pub fn decode(value: &[u8]) -> Result<Self> {
        split(value).map(|(born, record)| Self { born, record: record.map(Vec::from) })
    }

    pub fn read(records: &Records, key: &RawKey) -> Result<Option<Self>> {
        records.get(key, Self::decode)
    }
}

pub(super) fn split(value: &[u8]) -> Result<(Epoch, Option<&[u8]>)> {
    let (Birth { epoch, is_removal }, record) = postcard::take_from_bytes(value).map_err(undecodable)?;
    Ok((epoch, (!is_removal).then_some(record)))
}

/// The epoch that shows through where the tree has no record of its own.
pub fn base(index: &Index<'_>) -> Option<Epoch> {
    match index.tree {
        Tree::Live => index.timeline.rewind.map(|rewind| rewind.to),
        Tree::Past(epoch) | Tree::Fork { base: epoch, .. } => Some(epoch),
    }
}

pub(super) fn resolve(index: &Index<'_>, key: &RawKey) -> Result<Option<Vec<u8>>> {
    let own = match index.tree {
        Tree::Live => {
            let since = index.timeline.rewind.map_or(Epoch(0), |rewind| rewind.since);
            Slot::read(index.records(), key)?.filter(|slot| slot.born >= since)
        }
        Tree::Past(_) => None,
        Tree::Fork { .. } => Slot::read(index.records(), &key.in_version(index.tree.version()))?,
    };
    match (own, base(index)) {
        (Some(slot), _) => Ok(slot.record),
        (None, Some(epoch)) => at(index.records(), key, epoch),
        (None, None) => Ok(None),
    }
}

/// The live tree's record as `epoch` left it.
pub fn at(records: &Records, key: &RawKey, epoch: Epoch) -> Result<Option<Vec<u8>>> {
    Ok(holder_at(records, key, epoch)?.and_then(|(_, slot)| slot.record))
}

/// Likewise, with the key under which it is stored.
pub fn holder_at(records: &Records, key: &RawKey, epoch: Epoch) -> Result<Option<(RawKey, Slot)>> {
    if let Some(slot) = Slot::read(records, key)?.filter(|slot| slot.born <= epoch) {
        return Ok(Some((key.clone(), slot)));
    }
    let next = records.scan(key.superseded_in(epoch.next()), key.id)?.next().transpose()?;
    let Some((past, value)) = next.filter(|(past, _)| past.as_live() == *key) else { return Ok(None) };
    Slot::decode(&value).map(|slot| (slot.born <= epoch).then_some((past, slot)))
}

/// In order and each once, the keys under which the tree may have a record.
pub fn keys<'a>(
    index: &'a Index<'_>,
    first: &RawKey,
    last_id: u64,
) -> Result<impl Iterator<Item = Result<RawKey>> + 'a> {
    let mut starts = vec![first.clone(), first.superseded_in(Epoch(0))];
    if index.tree.version() != Version::LIVE {
        starts.push(first.in_version(index.tree.version()));
    }
    let mut sources = Vec::new();
    for start in starts {
        let keys = index.records().scan(start, last_id)?.map(|record| record.map(|(key, _)| key.as_live()));
        sources.push(keys.peekable());
    }
    Ok(std::iter::from_fn(move || {
        if let Some(error) = sources.iter_mut().find_map(|source| source.next_if(Result::is_err)) {
            return Some(error);
        }
        let least = sources.iter_mut().filter_map(|source| source.peek()?.as_ref().ok()).min()?.clone();
        for source in &mut sources {
            while source.next_if(|key| key.as_ref() == Ok(&least)).is_some() {}
        }
        Some(Ok(least))
    }))
}
