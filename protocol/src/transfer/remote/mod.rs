//! A tree in a volume.

mod batches;
mod files;
mod tree;
mod update;

pub use batches::Batches;
pub(super) use files::{Draft, File, read_pieces};
use helixfs_wire::op::{self, Locator, Removal, Root, WalkOptions};
use helixfs_wire::{Error, Name, TreePath};
pub use tree::Tree;

use super::report::{Context, Event, Report, Result};
use crate::client::Client;

#[derive(Clone)]
pub struct Remote {
    pub client: Client,
    pub top: Locator,
}

impl Remote {
    pub fn new(client: &Client, path: &[Name]) -> Self {
        Self {
            client: client.clone(),
            top: Locator { root: Root::Token(client.token()), path: path.to_vec() },
        }
    }

    /// Starts a walk of it.
    pub async fn walk(&self, options: WalkOptions) -> Result<Tree, Error> {
        let request = Tree::request(self.top.clone(), options);
        self.client.ask(request.clone()).await.map(|first| Tree::started(&self.client, request, first))
    }

    /// Removes it with all below it, stably. A link is removed, and not what it leads to.
    pub async fn remove(&self, report: Report<'_>) -> Result<()> {
        let mut from = Some(TreePath::default());
        while let Some(start) = from {
            let Removal { count, next, stopped } =
                self.client.ask(op::RemoveTree { at: self.top.clone(), from: start }).await?;
            report(Event::Removed(count));
            stopped.map_or(Ok(()), Err).below(&next.clone().unwrap_or_default())?;
            from = next;
        }
        Ok(())
    }
}
