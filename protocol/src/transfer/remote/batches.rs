//! Sends batches of edits without waiting for one another. The volume applies them in order.

use helixfs_net::Binding;
use helixfs_wire::op::{self, Durability, Edit};
use helixfs_wire::{OpenId, TreePath};

use super::Remote;
use crate::transfer::report::{Context, Result};

pub struct Batches {
    remote: Remote,
    open: OpenId,
}

impl Batches {
    /// How many may be on their way.
    pub const WINDOW: usize = 16;

    pub fn new(remote: Remote) -> Self {
        Self { remote, open: Binding::next_open() }
    }

    /// Numbers count from 0, and the futures must first be polled in that order. Await them in order too: after a
    /// failure, later ones fail only as lapsed.
    pub async fn apply(
        &self,
        number: u64,
        edits: Vec<(TreePath, Edit)>,
        durability: Durability,
    ) -> Result<()> {
        let (Remote { client, top }, open) = (&self.remote, self.open);
        let paths = Vec::from_iter(edits.iter().map(|(path, _)| path.clone()));
        let Err(error) = client.ask(op::Apply { open, number, top: top.clone(), edits, durability }).await
        else {
            return Ok(());
        };
        let done = client.ask(op::AbortApply { open }).await.ok();
        Err(error).below(done.and_then(|done| paths.get(done as usize)).unwrap_or(&TreePath::default()))
    }
}

impl Drop for Batches {
    fn drop(&mut self) {
        self.remote.client.close_soon(self.open);
    }
}
