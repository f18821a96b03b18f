//! `cp`. Within a volume no data moves: the copy shares its blocks with the original. Between volumes it
//! goes from server to server if it can, and otherwise through this process.

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures_util::{FutureExt, TryFutureExt, TryStreamExt};
use helixfs_wire::op::Durability::Soon;
use helixfs_wire::op::{self, Expect};
use helixfs_wire::{Error, Escaped, Handle, Kind, Name, Node, Refusal, SetTime, Settings};
use indicatif::ProgressBar;

use super::draft::{self, Draft};
use super::pull::Pull;
use super::signals::Stop;
use super::source::Source;
use super::tree::{Reach, Step, Tree};
use super::{Client, names, output};
use crate::place::Place;
use crate::progress;

pub async fn copy(source: &Place, target: &Place) -> Result<()> {
    let (from, to) = (Client::of(source).await?, Client::of(target).await?);
    let top = from.get(source).await?;
    let (pull, progress) = (Pull::new(&from, &source.path, &to), progress::transfer());
    let mut copier = Copier { from: &from, to: &to, source, pull, pulls: true, progress };
    let kind = top.attributes.kind;
    // As with cp(1), a root or `SOURCE/.` stands for what is in it.
    let into =
        if kind == Kind::Directory && source.split().is_none() { to.find(target).await? } else { None };
    let copied = match into {
        Some(folder) if folder.attributes.kind == Kind::Directory => {
            until_interrupted(copier.contents(&top, folder.handle)).await
        }
        _ => match to.destination(source, kind, target).await? {
            (directory, name) if kind == Kind::Directory => {
                copier.folder(&top, target, directory, name).await
            }
            (directory, name) => until_interrupted(copier.leaf(&[], &top, directory, name)).await,
        },
    };
    let ended = until_interrupted(copier.pull.end().map(Ok)).await;
    copied.and(ended).with_context(|| format!("cannot copy {source} to {target}"))?;
    until_interrupted(to.sync().err_into()).await
}

/// Ctrl-C or SIGTERM ends one step, so that the next can tidy up.
async fn until_interrupted(work: impl Future<Output = Result<()>>) -> Result<()> {
    let mut stop = Stop::new()?;
    tokio::select! {
        done = work => done,
        _ = stop.next() => Err(anyhow!("interrupted")),
    }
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
    source: &'a Place,
    pull: Pull<'a>,
    /// Until the servers have failed to meet.
    pulls: bool,
    progress: ProgressBar,
}

impl Copier<'_> {
    /// A new folder is filled under a hidden name, if the share allows the rename that follows.
    async fn folder(&mut self, top: &Node, target: &Place, directory: Handle, name: Name) -> Result<()> {
        let to = self.to;
        let is_staged = to.ask(op::CheckAccess { object: directory }).await?.0.remove_entries
            && to.child(directory, &name).await?.is_none();
        let hidden = Name::new(format!(".helixfs-{:016x}", u64::from_le_bytes(helixfs_wire::random()?)))?;
        let first_name = if is_staged { &hidden } else { &name };
        let made = names::ensure_writable_folder(to, directory, first_name, settings_of(top)).await?;
        let mut copied = until_interrupted(async {
            self.contents(top, made).await?;
            draft::set(to, made, settings_of(top)).await
        })
        .await;
        if !is_staged {
            return copied;
        }
        if copied.is_ok() {
            let (from_name, expect) = (hidden.clone(), Expect::Object(made.object));
            let rename = op::Rename {
                from: directory,
                from_name,
                to: directory,
                to_name: name,
                expect,
                durability: Soon,
            };
            copied = to.ask(rename).await.map(drop).map_err(Into::into);
        }
        let remove = async {
            // The rename may have taken effect though its answer was lost.
            if to.child(directory, &hidden).await?.is_some() {
                names::empty(to, target, made).await?;
                names::remove_entry(to, directory, hidden.clone(), Soon).await?;
            }
            Ok(())
        };
        if copied.is_err() && until_interrupted(remove).await.is_err() {
            remark!("helixfs: a partial copy is left under the name {hidden}");
        }
        copied
    }

    async fn contents(&mut self, top: &Node, made: Handle) -> Result<()> {
        ensure!(!is_same(made, top.handle), "they are the same folder");
        let (mut tree, mut above) =
            (Tree::new(self.from, self.source, top.handle, Reach::AcrossLinks), Vec::new());
        let mut folder = made;
        while let Some(step) = tree.next().await? {
            let (Step::Enter(item) | Step::Leave(item) | Step::Leaf(item)) = &step;
            let (place, settings) = (self.source.join(&item.path), settings_of(&item.node));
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
                    Step::Leaf(item) => self.leaf(&item.path, &item.node, folder, item.name).await?,
                }
                anyhow::Ok(())
            };
            copied.await.with_context(|| place.to_string())?;
        }
        Ok(())
    }

    /// `path` starts at the source.
    async fn leaf(&mut self, path: &[Name], node: &Node, directory: Handle, name: Name) -> Result<()> {
        match node.attributes.kind {
            Kind::File => self.file(path, node, directory, name).await,
            Kind::Symlink => {
                let target = self.from.link_target(node).await?;
                names::ensure_symlink(self.to, directory, name, target, settings_of(node)).await
            }
            other => {
                output::left_out(self.source.join(path), other);
                Ok(())
            }
        }
    }

    async fn file(&mut self, path: &[Name], node: &Node, directory: Handle, name: Name) -> Result<()> {
        let (to, settings, counted) = (self.to, settings_of(node), self.progress.position());
        let mut draft = Draft::begin(to, directory, name.clone(), settings).await?;
        if node.handle.volume == directory.volume {
            to.ask(op::CopyContent { from: node.handle, to: draft.file, empties: false, durability: Soon })
                .await?;
            return draft.publish(settings).await;
        }
        let mut obstacle = None;
        if self.pulls {
            match self.pull.file(path, draft.file, &self.progress).await {
                Ok(size) => return draft.publish(Settings { size: Some(size), ..settings }).await,
                Err(full @ Error::QuotaExceeded) => bail!(full),
                Err(error) => obstacle = Some(error),
            }
            // Late writes must not land in the second attempt.
            draft.discard().await?;
            draft = Draft::begin(to, directory, name, settings).await?;
            self.progress.set_position(counted);
        }
        let source = Source::open(self.from, node).await?;
        obstacle.inspect(|obstacle| self.note(obstacle));
        let pieces = source.pieces().inspect_ok(|data| self.progress.inc(data.len() as u64));
        let size = draft::fill(to, draft.file, pieces).await?;
        source.close().await?;
        draft.publish(Settings { size: Some(size), ..settings }).await
    }

    /// Gives up on pulling, unless only one file's state was in the way.
    fn note(&mut self, obstacle: &Error) {
        let cause = match obstacle {
            Error::ChangedMeanwhile | Error::NotFound | Error::Stale | Error::Busy(_) => return,
            Error::Refused(Refusal::UnknownVolume) => {
                "the target's server has not joined the source's".into()
            }
            other => other.to_string(),
        };
        self.pulls = false;
        remark!("Copying through this machine: {}.", Escaped(cause.as_bytes()));
    }
}
