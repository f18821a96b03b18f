//! The drafts that outlast their agents, so that an interrupted transfer of a large file goes on where it was.

use std::time::Instant;

use helixfs_store::format::Located;
use helixfs_wire::{OpenId, ViewId};
use parking_lot::Mutex;

use super::locks::AgentId;
use crate::limits;

/// A view, and a hash of the path for which the draft is meant.
pub type Destination = (ViewId, u64);

/// Oldest first. Taken after the store's lock.
#[derive(Default)]
pub struct Drafts(Mutex<Vec<Draft>>);

struct Draft {
    destination: Destination,
    file: Located,
    opening: (AgentId, OpenId),
    since: Instant,
}

impl Drafts {
    pub fn find(&self, destination: Destination) -> Option<Located> {
        self.0.lock().iter().find(|draft| draft.destination == destination).map(|draft| draft.file)
    }

    pub fn opening(&self, destination: Destination) -> Option<(AgentId, OpenId)> {
        self.0.lock().iter().find(|draft| draft.destination == destination).map(|draft| draft.opening)
    }

    pub fn keep(&self, destination: Destination, file: Located, opening: (AgentId, OpenId)) {
        let mut drafts = self.0.lock();
        drafts.retain(|draft| draft.destination != destination);
        drafts.push(Draft { destination, file, opening, since: Instant::now() });
        let excess = drafts.len().saturating_sub(limits::KEPT_DRAFTS);
        drafts.drain(..excess);
    }

    pub fn includes(&self, file: Located) -> bool {
        self.0.lock().iter().any(|draft| draft.file == file && draft.since.elapsed() < limits::DRAFT_LIFETIME)
    }

    pub fn close(&self, agent: AgentId, open: OpenId) {
        self.0.lock().retain(|draft| draft.opening != (agent, open));
    }

    /// Gives up those that are not open, and says whether there were any.
    pub fn give_up(&self, is_open: impl Fn(Located) -> bool) -> bool {
        self.0.lock().extract_if(.., |draft| !is_open(draft.file)).count() > 0
    }
}
