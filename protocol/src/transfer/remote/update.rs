//! Changes the modes or owners of a tree.

use futures_util::{StreamExt, TryStreamExt, stream};
use helixfs_wire::limits::{BATCH, TRANSFER};
use helixfs_wire::op::{Detail, Durability, Edit, WalkOptions};
use helixfs_wire::{Attributes, Error, Seek, Settings, TreePath};

use super::{Batches, Remote, Tree};
use crate::transfer::report::{Context, Result};

/// What lets a folder's owner list it.
const LISTABLE: u32 = 0o500;

type Edits = Vec<(TreePath, Edit)>;

/// One walk of the tree. A share that fixes a user can list only what the modes allow.
struct Pass<F> {
    tree: Tree,
    change: F,
    /// Modes that would keep the walk out of a folder. They are set last, and the deepest first.
    closing: Edits,
    /// A folder could not be listed, and has been given a mode that allows it.
    has_opened: bool,
}

impl Remote {
    /// Gives it, and so many levels below it, the settings that `change` asks for, stably. It follows no link.
    pub async fn update(&self, depth: u32, change: impl Fn(&Attributes) -> Option<Settings>) -> Result<()> {
        loop {
            let options = WalkOptions { parts: vec![(TreePath::default(), depth)], ..WalkOptions::default() };
            let mut pass = Pass {
                tree: self.walk(options).await?,
                change: &change,
                closing: Vec::new(),
                has_opened: false,
            };
            let planned = stream::try_unfold(&mut pass, async |pass| {
                let edits = pass.next_batch().await?;
                Result::<_>::Ok((!edits.is_empty()).then_some(((edits, Durability::Soon), pass)))
            });
            let (batches, all) = (
                Batches::new(self.clone()),
                planned.chain(stream::iter([Ok((Vec::new(), Durability::Stable))])),
            );
            let apply = async |(batch, number): (Result<_>, _)| {
                let (edits, durability) = batch?;
                batches.apply(number, edits, durability).await
            };
            all.zip(stream::iter(0..)).map(apply).buffered(Batches::WINDOW).try_collect::<()>().await?;
            if !pass.has_opened {
                return Ok(());
            }
        }
    }
}

impl<F: Fn(&Attributes) -> Option<Settings>> Pass<F> {
    async fn next_batch(&mut self) -> Result<Edits> {
        let (mut edits, mut bytes) = (Vec::new(), 0);
        while edits.len() < BATCH
            && bytes < TRANSFER / 4
            && let Some((path, edit)) = self.next_edit().await?
        {
            bytes += path.byte_count();
            edits.push((path, edit));
        }
        Ok(edits)
    }

    async fn next_edit(&mut self) -> Result<Option<(TreePath, Edit)>> {
        while let Some(entry) = self.tree.next(&Seek::default()).await? {
            let settings =
                (self.change)(&entry.attributes).filter(|_| !matches!(entry.detail, Detail::Link(_)));
            let mode = settings.and_then(|settings| settings.mode).filter(|_| entry.is_folder());
            let [is_open, was_open] =
                [mode, Some(entry.attributes.mode)].map(|mode| mode.map(|mode| mode & LISTABLE == LISTABLE));
            match entry.problem.map(|problem| *problem) {
                Some(Error::ModeForbids) if (was_open, is_open) == (Some(false), Some(true)) => {
                    self.has_opened = true
                }
                problem => problem.map_or(Ok(()), Err).below(&entry.path)?,
            }
            match settings.map(|settings| (entry.path, Edit::Set(settings))) {
                Some(edit) if is_open == Some(false) => self.closing.push(edit),
                Some(edit) => return Ok(Some(edit)),
                None => {}
            }
        }
        Ok(self.closing.pop())
    }
}
