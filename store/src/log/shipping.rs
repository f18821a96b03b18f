//! The log as its mirrors read it, and what waits for them.

use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use helixfs_wire::{Error, Result};

use super::{Log, State};
use crate::disk::DiskFile;
use crate::format::Address;

/// Some bytes of one segment.
pub struct Stretch {
    /// Up to where this segment can be read now. No record crosses that address.
    pub end: Address,
    source: Source,
}

enum Source {
    Memory(Bytes),
    File(std::sync::Arc<dyn DiskFile>, Address, usize),
}

impl Stretch {
    /// Its bytes, if getting them needs no wait.
    pub fn at_once(&self) -> Option<Bytes> {
        match &self.source {
            Source::Memory(bytes) => Some(bytes.clone()),
            Source::File(file, start, length) => {
                let mut bytes = vec![0; *length];
                file.read_at_once(start.offset(), &mut bytes).then(|| bytes.into())
            }
        }
    }

    pub fn read(self) -> Result<Bytes> {
        match self.source {
            Source::Memory(bytes) => Ok(bytes),
            Source::File(file, start, length) => {
                let mut bytes = vec![0; length];
                file.read(start.offset(), &mut bytes)?;
                Ok(bytes.into())
            }
        }
    }
}

impl Log {
    /// From now on, only commits up to this address count as stable. Without one, the local disk alone decides.
    pub fn set_replicated(&self, address: Option<Address>) {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.replicated, address) != address {
            self.release(state);
        }
    }

    /// All before this address is on this disk, and on that of each mirror that is waited for.
    pub fn stable(&self) -> Address {
        Address(self.stable.load(SeqCst))
    }

    /// Fails all that wait for their changes to be stable. The changes may yet become so.
    pub fn stop_waiting(&self, cause: &Error) {
        for waiter in std::mem::take(&mut self.state.lock().waiters) {
            // The request may have been given up.
            let _ = waiter.release.send(Err(cause.clone()));
        }
    }

    /// How far the log is worth shipping: it has been written, or a request waits for it.
    pub fn shippable(&self) -> Address {
        let State { written, waiters, .. } = &*self.state.lock();
        waiters.last().map_or(written.address, |last| last.position.address.max(written.address))
    }

    /// Up to `most` bytes at `start`, which is not beyond the head.
    pub fn stretch(&self, start: Address, most: usize) -> Result<Stretch> {
        let length = |end: Address| end.0.saturating_sub(start.0).min(most as u64) as usize;
        let state = self.state.lock();
        if start >= state.written.address {
            let end = state.tail.end_of_segment(start);
            let mut bytes = vec![0; length(end)];
            state.tail.read(start, &mut bytes);
            return Ok(Stretch { end, source: Source::Memory(bytes.into()) });
        }
        let written = state.written.address;
        drop(state);
        let file = self.segments.file(start.segment())?;
        let end = written.min(start.segment().start().plus(file.length()?.min(u32::MAX.into()) as usize));
        Ok(Stretch { end, source: Source::File(file, start, length(end)) })
    }

    /// At least the bytes of the commits that a mirror has yet to confirm.
    pub(super) fn unreplicated_bytes(&self, state: &State) -> u64 {
        let bytes = |address: Address| u64::from(address.segment().0) * self.segment_bytes + address.offset();
        state.replicated.map_or(0, |replicated| bytes(self.committed()).saturating_sub(bytes(replicated)))
    }
}
