//! One open instance.

use helixfs_net::Allocation;
use helixfs_store::format::{Located, Tree};
use helixfs_wire::{Claim, Error, Handle, ObjectId, OpenId, Result, Timestamp};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::Entries;
use crate::open_state::locks::AgentId;

pub struct Instance {
    /// The private version, an object without a name.
    pub id: ObjectId,
    pub agent: AgentId,
    pub open: OpenId,
    pub tree: Tree,
    pub original: Handle,
    pub claim: Claim,
    pub since: Timestamp,
    /// Empty unless it is of a directory. Changed only under the store's lock.
    pub entries: Mutex<Entries>,
    state: watch::Sender<State>,
    _allocation: Allocation,
}

#[derive(Default)]
struct State {
    wanted_by: Option<Claim>,
    ending: Option<Error>,
    is_freed: bool,
}

impl Instance {
    pub fn new(
        id: ObjectId,
        (agent, open): (AgentId, OpenId),
        (tree, original): (Tree, Handle),
        claim: Claim,
        _allocation: Allocation,
    ) -> Self {
        let (entries, state) = (Mutex::default(), watch::Sender::default());
        Self { id, agent, open, tree, original, claim, since: Timestamp::now(), entries, state, _allocation }
    }

    pub fn locked(&self) -> Located {
        self.tree.locate(self.original.object)
    }

    /// Fails, with the cause, once the instance has ended.
    pub fn check(&self) -> Result<()> {
        self.state.borrow().ending.clone().map_or(Ok(()), Err)
    }

    /// No request can use the instance from now on. Its task then frees the private version and the lock.
    pub fn end(&self, cause: Error) {
        self.state.send_modify(|state| _ = state.ending.get_or_insert(cause));
    }

    pub async fn ended(&self) {
        self.reaches(|state| state.ending.is_some()).await;
    }

    pub fn set_freed(&self) {
        self.state.send_modify(|state| state.is_freed = true);
    }

    pub async fn freed(&self) {
        self.reaches(|state| state.is_freed).await;
    }

    pub(super) fn set_wanted_by(&self, waiter: Option<Claim>) {
        self.state.send_modify(|state| state.wanted_by = waiter);
    }

    pub fn wanted_by(&self) -> Option<Claim> {
        self.state.borrow().wanted_by.clone()
    }

    /// Returns once someone other than `seen` wants it, or it has ended.
    pub async fn news(&self, seen: Option<&Claim>) {
        self.reaches(|state| state.ending.is_some() || state.wanted_by.as_ref() != seen).await;
    }

    async fn reaches(&self, condition: impl FnMut(&State) -> bool) {
        // The sender is in `self`, so this cannot fail.
        let _ = self.state.subscribe().wait_for(condition).await;
    }
}
