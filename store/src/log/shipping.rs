//! The log as its mirrors read it, and what waits for them.

use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use helixfs_wire::{Error, Result};

use super::{Log, State};
use crate::format::Address;
use crate::may_block;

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

    /// Fails all that wait to make a change, or for their changes to be stable.
    pub fn stop_waiting(&self, cause: &Error) {
        let undecided = Error::Unreachable(format!("the change may yet take effect: {cause}"));
        for waiter in std::mem::take(&mut self.state.lock().waiters) {
            // The request may have been given up.
            let _ = waiter.release.send(Err(undecided.clone()));
        }
        self.last_stop.send_replace(cause.clone());
    }

    pub(crate) async fn next_stop(&self) -> Error {
        let mut stops = self.last_stop.subscribe();
        // The sender lives as long as the log.
        let _ = stops.changed().await;
        stops.borrow().clone()
    }

    /// How far the log is worth shipping: to the end of the batch that waits for mirrors, or else of what is written.
    pub fn shippable(&self) -> Address {
        let state = self.state.lock();
        if state.replicated.is_some() && !state.waiters.is_empty() { state.batch_end } else { state.written }
            .address
    }

    /// Up to `most` bytes at `start`, and how far their segment can be read now. No record crosses that address.
    pub fn read_raw(&self, start: Address, most: usize) -> Result<(Bytes, Address)> {
        let buffer = |end: Address| vec![0; end.0.saturating_sub(start.0).min(most as u64) as usize];
        let (segment, state) = (start.segment(), self.state.lock());
        let written = state.written.address;
        let (mut bytes, end) = if segment >= written.segment() {
            let end = state.tail.end_of_segment(start.max(written));
            let mut bytes = buffer(end);
            state.tail.read(start, &mut bytes);
            drop(state);
            (bytes, end)
        } else {
            drop(state);
            let end =
                segment.start().plus(self.segments.file(segment)?.length()?.min(u32::MAX.into()) as usize);
            (buffer(end), end)
        };
        let stored = written.0.saturating_sub(start.0).min(bytes.len() as u64) as usize;
        if stored > 0 {
            let (file, stored) = (self.segments.file(segment)?, &mut bytes[..stored]);
            if !file.read_at_once(start.offset(), stored) {
                may_block(|| file.read(start.offset(), stored))?;
            }
        }
        Ok((bytes.into(), end))
    }

    /// At least the bytes of the commits that a mirror has yet to confirm.
    pub(super) fn unreplicated_bytes(&self, state: &State) -> u64 {
        let bytes = |address: Address| u64::from(address.segment().0) * self.segment_bytes + address.offset();
        state.replicated.map_or(0, |replicated| bytes(self.committed()).saturating_sub(bytes(replicated)))
    }
}
