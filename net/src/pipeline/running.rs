//! The requests of one connection that have started, and wait for something.

use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::stream::{FuturesUnordered, StreamExt};

use super::budget::cost_of_job;
use super::{Frame, Job};

#[derive(Default)]
pub(super) struct Running {
    /// Often the only job. In `others` it would wake the task once more, and with that another thread.
    first: Option<Job>,
    others: FuturesUnordered<Job>,
    weight: usize,
    cost: usize,
}

impl Running {
    pub fn count(&self) -> usize {
        usize::from(self.first.is_some()) + self.others.len()
    }

    pub fn is_empty(&self) -> bool {
        self.count() == 0
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    /// The memory that they keep alive.
    pub fn cost(&self) -> usize {
        self.cost
    }

    pub fn add(&mut self, job: Job) {
        self.weight += job.weight;
        self.cost += cost_of_job(job.weight);
        if self.is_empty() { self.first = Some(job) } else { self.others.push(job) }
    }

    /// The reply of a job that has ended. If there is none, the task is woken when there may be.
    pub fn next_reply(&mut self, context: &mut Context<'_>) -> Option<Frame> {
        let ended = match self.first.as_mut().map(|job| job.poll_unpin(context)) {
            Some(Poll::Ready(ended)) => self.first.take().map(|_| ended),
            _ if self.others.is_empty() => None,
            _ => match self.others.poll_next_unpin(context) {
                Poll::Ready(ended) => ended,
                Poll::Pending => None,
            },
        };
        let (weight, frame) = ended?;
        self.weight -= weight;
        self.cost -= cost_of_job(weight);
        Some(frame)
    }
}
