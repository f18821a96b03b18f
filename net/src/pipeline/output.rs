//! Sends frames in as few writes as the stream allows.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use smallvec::SmallVec;
use tokio::io::AsyncWrite;

use super::Frame;
use super::budget::cost_of_reply;

const SLICES_PER_WRITE: usize = 64;
/// The room that the queue keeps once it is empty.
const KEPT_PIECES: usize = 256;

/// Frames that the stream has not taken yet.
#[derive(Default)]
pub(crate) struct Output {
    /// The last of each frame carries that frame's cost.
    pieces: VecDeque<(Bytes, usize)>,
    length: usize,
    cost: usize,
    unflushed: bool,
    broken: bool,
}

impl Output {
    pub fn length(&self) -> usize {
        self.length
    }

    /// The memory that it keeps alive.
    pub fn cost(&self) -> usize {
        self.cost
    }

    /// Drops what is waiting, and all that is pushed from now on.
    pub fn discard_all(&mut self) {
        *self = Self { broken: true, ..Self::default() };
    }

    pub fn push(&mut self, frame: Frame) {
        let cost = cost_of_reply(&frame);
        for piece in frame.into_iter().filter(|piece| !piece.is_empty() && !self.broken) {
            self.length += piece.len();
            self.pieces.push_back((piece, 0));
            self.unflushed = true;
        }
        if let Some((_, carried)) = self.pieces.back_mut() {
            *carried += cost;
            self.cost += cost;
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
                self.pieces.iter().take(SLICES_PER_WRITE).map(|(piece, _)| IoSlice::new(piece)).collect();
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
        while let Some((piece, cost)) = self.pieces.front_mut() {
            if count < piece.len() {
                return piece.advance(count);
            }
            count -= piece.len();
            self.cost -= *cost;
            self.pieces.pop_front();
        }
        self.pieces.shrink_to(KEPT_PIECES);
    }
}
