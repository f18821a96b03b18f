//! One request under way, and its reply.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use helixfs_wire::Pending;
use smallvec::SmallVec;

/// The pieces of one reply, in order: its head, then any file data, then any padding.
pub type Frame = SmallVec<[Bytes; 3]>;

pub struct Job {
    /// The most bytes that the request and its reply can hold. A job of weight 0 never waits for memory.
    pub weight: usize,
    pub reply: Pending<'static, Frame>,
}

impl Job {
    /// A job whose reply is known already.
    pub fn answered(reply: Frame) -> Self {
        Self { weight: 0, reply: Box::pin(std::future::ready(reply)) }
    }
}

impl Future for Job {
    type Output = (usize, Frame);

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.reply.as_mut().poll(context).map(|frame| (self.weight, frame))
    }
}
