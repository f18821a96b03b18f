//! What a client's tags show of the order in which it does things. It reuses a tag only after it has read the reply,
//! and Linux takes the lowest that is free.

use std::sync::{Arc, Weak};

use super::flush::{CURRENT, InFlight};
use crate::limits;

/// Keeps the latest request under each tag alive.
#[derive(Default)]
pub struct LatestRequests(Vec<Option<Arc<InFlight>>>);

impl LatestRequests {
    pub fn note(&mut self, request: &Arc<InFlight>) {
        let tag = usize::from(request.tag);
        if tag < limits::WATCHED_TAGS {
            self.0.resize(self.0.len().max(tag + 1), None);
            self.0[tag] = Some(Arc::clone(request));
        }
    }
}

/// A request that has been answered, or is about to be.
#[derive(Default)]
pub struct Answered(Weak<InFlight>);

impl Answered {
    pub fn current() -> Self {
        Self(CURRENT.try_with(Arc::downgrade).unwrap_or_default())
    }

    pub fn may_be_unread(&self) -> bool {
        self.0.strong_count() > 0
    }

    /// Whether the client sent `later` before it had read this one's reply.
    pub fn overlaps(&self, later: &Self) -> bool {
        self.0.upgrade().zip(later.0.upgrade()).is_some_and(|(earlier, later)| earlier.tag < later.tag)
    }
}
