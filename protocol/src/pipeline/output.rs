//! Sends frames in as few writes as the stream allows.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use smallvec::SmallVec;
use tokio::io::AsyncWrite;

use super::Frame;

const SLICES_PER_WRITE: usize = 64;

/// Frames that the stream has not taken yet.
#[derive(Default)]
pub(crate) struct Output {
    pieces: VecDeque<Bytes>,
    length: usize,
    unflushed: bool,
    broken: bool,
}

impl Output {
    pub fn length(&self) -> usize {
        self.length
    }

    /// Drops what is waiting, and all that is pushed from now on.
    pub fn discard_all(&mut self) {
        *self = Self { broken: true, ..Self::default() };
    }

    pub fn push(&mut self, frame: Frame) {
        for piece in frame.into_iter().filter(|piece| !piece.is_empty() && !self.broken) {
            self.length += piece.len();
            self.pieces.push_back(piece);
            self.unflushed = true;
        }
    }

    pub fn is_sent(&self) -> bool {
        !self.unflushed
    }

    pub fn poll_send(
        &mut self,
        mut stream: Pin<&mut impl AsyncWrite>,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        while !self.pieces.is_empty() {
            let slices: SmallVec<[IoSlice<'_>; SLICES_PER_WRITE]> =
                self.pieces.iter().take(SLICES_PER_WRITE).map(|piece| IoSlice::new(piece)).collect();
            let written = ready!(stream.as_mut().poll_write_vectored(context, &slices))?;
            drop(slices);
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.consume(written);
        }
        if self.unflushed {
            ready!(stream.poll_flush(context))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    fn consume(&mut self, mut count: usize) {
        self.length -= count;
        while let Some(piece) = self.pieces.front_mut() {
            if count < piece.len() {
                return piece.advance(count);
            }
            count -= piece.len();
            self.pieces.pop_front();
        }
    }
}
