//! `cp`. Within a volume no data moves: the copy shares its blocks with the original.

use anyhow::{Context, Result, ensure};
use futures_util::TryStreamExt;
use helixfs_protocol::op::{self, Durability::Soon};
use helixfs_protocol::{Handle, Kind, Name, Node, SetTime, Settings};
use indicatif::ProgressBar;

use super::draft::{self, Draft};
use super::source::Source;
use super::tree::{Reach, Step, Tree};
use super::{Client, names, output};
use crate::place::Place;

pub async fn copy(source: &Place, target: &Place) -> Result<()> {
    let (from, to) = (Client::of(source).await?, Client::of(target).await?);
    let top = from.get(source).await?;
    let (directory, name) = to.destination(source, top.attributes.kind, target).await?;
    let copier = Copier { from: &from, to: &to, progress: output::transfer_progress() };
    let copied = match top.attributes.kind {
        Kind::Directory => copier.folder(source, &top, directory, &name).await,
        _ => copier.leaf(source, &top, directory, name).await,
    };
    copied.with_context(|| format!("cannot copy {source} to {target}"))?;
    Ok(to.sync().await?)
}

fn settings_of(node: &Node) -> Settings {
    let (mode, modified) = (Some(node.attributes.mode & 0o777), Some(SetTime::To(node.attributes.modified)));
    Settings { mode, modified, ..Settings::default() }
}

fn is_same(one: Handle, other: Handle) -> bool {
    (one.volume, one.object) == (other.volume, other.object)
}

struct Copier<'a> {
    from: &'a Client,
    to: &'a Client,
    progress: ProgressBar,
}

impl Copier<'_> {
    async fn folder(&self, source: &Place, top: &Node, directory: Handle, name: &Name) -> Result<()> {
        let made = names::ensure_writable_folder(self.to, directory, name, settings_of(top)).await?;
        ensure!(!is_same(made, top.handle), "they are the same folder");
        let (mut tree, mut above) =
            (Tree::new(self.from, source, top.handle, Reach::AcrossLinks), Vec::new());
        let mut folder = made;
        while let Some(step) = tree.next().await? {
            let (Step::Enter(item) | Step::Leave(item) | Step::Leaf(item)) = &step;
            let (place, settings) = (source.join(&item.path), settings_of(&item.node));
            let copied = async {
                match step {
                    // A folder that is copied into itself must not go on to copy the copy.
                    Step::Enter(item) if is_same(item.node.handle, made) => tree.skip(),
                    Step::Enter(item) => {
                        let inner =
                            names::ensure_writable_folder(self.to, folder, &item.name, settings).await?;
                        above.push(std::mem::replace(&mut folder, inner));
                    }
                    Step::Leave(_) => {
                        draft::set(self.to, folder, settings).await?;
                        folder = above.pop().unwrap_or(made);
                    }
                    Step::Leaf(item) => self.leaf(&place, &item.node, folder, item.name).await?,
                }
                anyhow::Ok(())
            };
            copied.await.with_context(|| place.to_string())?;
        }
        draft::set(self.to, made, settings_of(top)).await
    }

    async fn leaf(&self, place: &Place, node: &Node, directory: Handle, name: Name) -> Result<()> {
        match node.attributes.kind {
            Kind::File => self.file(node, directory, name).await,
            Kind::Symlink => {
                let target = self.from.link_target(node).await?;
                names::ensure_symlink(self.to, directory, name, target, settings_of(node)).await
            }
            other => {
                output::left_out(&self.progress, place, other);
                Ok(())
            }
        }
    }

    async fn file(&self, node: &Node, directory: Handle, name: Name) -> Result<()> {
        let mut settings = settings_of(node);
        let draft = Draft::begin(self.to, directory, name, settings).await?;
        if node.handle.volume == directory.volume {
            self.to
                .ask(op::CopyContent { from: node.handle, to: draft.file, empties: false, durability: Soon })
                .await?;
        } else {
            let source = Source::open(self.from, node).await?;
            let pieces = source.pieces().inspect_ok(|data| self.progress.inc(data.len() as u64));
            settings.size = Some(draft::fill(self.to, draft.file, pieces).await?);
            source.close().await?;
        }
        draft.publish(settings).await
    }
}
