//! A tree in a volume.

mod batches;
mod files;
mod tree;

pub use batches::Batches;
pub(super) use files::{Draft, File, read_pieces};
use futures_util::{StreamExt, TryStreamExt, stream};
use helixfs_wire::limits::{BATCH, TRANSFER};
use helixfs_wire::op::{self, Detail, Durability, Edit, Locator, Removal, Root, WalkOptions};
use helixfs_wire::{Attributes, Error, Name, Seek, Settings, TreePath};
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

    /// Gives it, and so many levels below it, the settings that `change` asks for, stably. It follows no link.
    pub async fn update(&self, depth: u32, change: impl Fn(&Attributes) -> Option<Settings>) -> Result<()> {
        let options = WalkOptions { parts: vec![(TreePath::default(), depth)], ..WalkOptions::default() };
        let planned = stream::try_unfold(self.walk(options).await?, async |mut tree| {
            let (mut edits, mut bytes) = (Vec::new(), 0);
            while edits.len() < BATCH
                && bytes < TRANSFER / 4
                && let Some(entry) = tree.next(&Seek::default()).await?
            {
                entry.problem.map_or(Ok(()), |problem| Err(*problem)).below(&entry.path)?;
                if let Some(settings) =
                    change(&entry.attributes).filter(|_| !matches!(entry.detail, Detail::Link(_)))
                {
                    bytes += entry.path.byte_count();
                    edits.push((entry.path, Edit::Set(settings)));
                }
            }
            Result::<_>::Ok((!edits.is_empty()).then_some(((edits, Durability::Soon), tree)))
        });
        let (batches, all) =
            (Batches::new(self.clone()), planned.chain(stream::iter([Ok((Vec::new(), Durability::Stable))])));
        let apply = async |(batch, number): (Result<_>, _)| {
            let (edits, durability) = batch?;
            batches.apply(number, edits, durability).await
        };
        all.zip(stream::iter(0..)).map(apply).buffered(Batches::WINDOW).try_collect().await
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
