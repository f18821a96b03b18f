//! Gathers bytes into frames. A length from the wire allocates nothing until the next read.

use std::io;
use std::ops::Deref;
use std::pin::pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

/// The buffer that small frames share. A larger frame gets one of exactly its size.
pub(super) const READ_SIZE: usize = 32 << 10;
/// Frames up to this size are copied out, so that a request which waits does not keep the buffer alive.
pub(super) const COPIED_FRAME: usize = 1 << 10;

/// What has arrived and has not been taken yet.
#[derive(Default)]
pub struct Input {
    bytes: BytesMut,
    /// The length of the first frame, if it has been asked for and is not all there.
    awaited: usize,
}

impl Input {
    /// Takes `length` bytes once they are there. The caller has checked that against its protocol's limit.
    pub fn take_frame(&mut self, length: usize) -> Option<Bytes> {
        if self.bytes.len() < length {
            self.awaited = length;
            return None;
        }
        self.awaited = 0;
        Some(if length <= COPIED_FRAME {
            let frame = Bytes::copy_from_slice(&self.bytes[..length]);
            self.bytes.advance(length);
            frame
        } else if self.bytes.len() == length && length > READ_SIZE {
            std::mem::take(&mut self.bytes).freeze()
        } else {
            self.bytes.split_to(length).freeze()
        })
    }

    /// The length of a large frame that has its buffer, or else 0.
    pub(super) fn filling(&self) -> usize {
        if self.awaited > READ_SIZE && self.bytes.capacity() >= self.awaited { self.awaited } else { 0 }
    }

    /// The length of a large frame for which the next read will allocate.
    pub(super) fn announced(&self) -> Option<usize> {
        Some(self.awaited).filter(|length| *length > READ_SIZE.max(self.bytes.capacity()))
    }

    pub(crate) fn poll_read(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        context: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        let (length, size) = (self.bytes.len(), self.awaited.max(READ_SIZE));
        let is_cramped = length == 0 || self.bytes.capacity() < self.awaited.max(length + 1);
        if is_cramped && !self.bytes.try_reclaim(size.saturating_sub(length)) {
            let earlier = std::mem::replace(&mut self.bytes, BytesMut::with_capacity(size));
            self.bytes.extend_from_slice(&earlier);
        }
        pin!(stream.read_buf(&mut self.bytes)).poll(context)
    }
}

impl Deref for Input {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl From<&[u8]> for Input {
    fn from(bytes: &[u8]) -> Self {
        Self { bytes: bytes.into(), awaited: 0 }
    }
}
