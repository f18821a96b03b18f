//! Makes one object for the archive. It is laid out as a segment of the log, with data records alone.

use std::collections::BTreeSet;

use helixfs_store::Store;
use helixfs_store::format::{Address, ArchivedObject, Header, Salt, SegmentId, keys};
use helixfs_wire::{Error, Extent, Result};

use super::backend::Backend;
use crate::fs::content;
use crate::limits;

pub struct Pack {
    segment: SegmentId,
    salt: Salt,
    bytes: Vec<u8>,
    /// Each extent with its new address, in the order of those.
    moves: Vec<(Extent, Address)>,
    /// The old addresses of the extents.
    taken: BTreeSet<u64>,
}

impl Pack {
    pub fn new(store: &Store, backend: &Backend) -> Result<Self> {
        let (segment, salt) = (backend.next_segment(store)?, store.log.salt());
        if !segment.is_cold() {
            return Err(Error::too_many("objects in the archive"));
        }
        Ok(Self { segment, salt, bytes: Vec::new(), moves: Vec::new(), taken: BTreeSet::new() })
    }

    pub fn length(&self) -> u64 {
        self.bytes.len() as u64
    }

    /// An extent may be met twice, if two files share it.
    pub fn has(&self, extent: Extent) -> bool {
        self.taken.contains(&extent.address)
    }

    /// The bytes have been checked.
    pub fn add(&mut self, extent: Extent, bytes: &[u8]) {
        let at = self.segment.start().plus(self.bytes.len());
        self.bytes.extend(Header::from(extent).encode(at, self.salt));
        self.bytes.extend_from_slice(bytes);
        self.taken.insert(extent.address);
        self.moves.push((extent, at.plus(Header::LENGTH)));
    }

    /// No block is moved until the object has been read back. After a crash before then, it is found unused and deleted.
    pub fn send(self, backend: &Backend, store: &Store) -> Result<()> {
        if self.moves.is_empty() {
            return Ok(());
        }
        backend.require_marker(store)?;
        backend.require_unused(store, self.segment)?;
        store.change(|transaction| {
            let mut state = transaction.term_state()?;
            state.next_cold = self.segment.next();
            store.log.segments.set_archived(state.first_archived..state.next_cold);
            transaction.put(keys::term_state(), &state)?;
            transaction.put(
                keys::archived(self.segment),
                &ArchivedObject { length: self.bytes.len() as u32, unused_since: None },
            )
        })?;
        store.log.sync()?;
        backend.upload(store, self.segment, &self.bytes)?;
        let families = Vec::from_iter(self.moves.chunk_by(|(one, _), (next, _)| one.family == next.family));
        families.chunks(limits::BACKGROUND_BATCH / 8).try_for_each(|batch| self.put_to_use(store, batch))
    }

    fn put_to_use(&self, store: &Store, families: &[&[(Extent, Address)]]) -> Result<()> {
        store.catch_up()?;
        store.change(|transaction| {
            let mut state = transaction.term_state()?;
            for moves in families {
                let copy_of = |Address(old): Address| {
                    let within = |(extent, new): &(Extent, Address)| {
                        let offset =
                            old.checked_sub(extent.address).filter(|offset| *offset < extent.length.into());
                        offset.map(|offset| new.plus(offset as usize))
                    };
                    moves.iter().find_map(within)
                };
                content::repoint(transaction, moves[0].0.family, copy_of)?;
                moves.iter().for_each(|(extent, new)| state.cold_head = new.plus(extent.length as usize));
            }
            transaction.put(keys::term_state(), &state)
        })
    }
}
