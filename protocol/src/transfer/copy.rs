//! Copies within a volume, or between two. Within a volume no data moves: the copy shares its blocks with the
//! original. Between volumes the data goes from server to server if it can, and otherwise through this process.

use std::cell::Cell;
use std::io;

use futures_util::{FutureExt, TryStreamExt};
use helixfs_wire::op::Durability::Soon;
use helixfs_wire::op::{self, Expect};
use helixfs_wire::{Error, Handle, Kind, Name, Node, Refusal, SetTime, Settings};

use super::draft::{self, Draft};
use super::entries::{self, ensure_folder, ensure_symlink, set_attributes, writable};
use super::pull::Pull;
use super::report::{Context, Event, RemotePath, Report, Result, fail};
use super::source::Source;
use super::tree::{Reach, Step, Tree};
use crate::client::Client;

/// Where a copy goes.
pub enum Target {
    /// What is in the source goes into this folder.
    Contents(Handle),
    /// The source gets this name in this folder.
    Entry(Handle, Name),
}

/// Runs one step of a copy, and fails if `interrupt` returns first. The next step can then clean up.
pub async fn until(
    interrupt: impl Future<Output = io::Result<()>>,
    step: impl Future<Output = Result<()>>,
) -> Result<()> {
    tokio::select! {
        biased;
        listened = interrupt => listened.map_err(Into::into).and(fail("interrupted")),
        done = step => done,
    }
}

fn settings_of(node: &Node) -> Settings {
    let (mode, modified) = (Some(node.attributes.mode & 0o777), Some(SetTime::To(node.attributes.modified)));
    Settings { mode, modified, ..Settings::default() }
}

fn is_same(one: Handle, other: Handle) -> bool {
    (one.volume, one.object) == (other.volume, other.object)
}

pub struct Copier<'a> {
    from: &'a Client,
    to: &'a Client,
    source: &'a RemotePath,
    pull: Pull<'a>,
    /// It is cleared once the target's server has failed to reach the source's.
    pulls: bool,
    report: Report<'a>,
}

impl<'a> Copier<'a> {
    pub fn new(from: &'a Client, source: &'a RemotePath, to: &'a Client, report: Report<'a>) -> Self {
        Self { from, to, source, pull: Pull::new(from, &source.names, to), pulls: true, report }
    }

    /// Copies `top`, which is at the source, to `target`. The copy is stable after a sync.
    pub async fn run(
        mut self,
        top: &Node,
        target: Target,
        interrupt: impl AsyncFn() -> io::Result<()>,
    ) -> Result<()> {
        let copied = match target {
            Target::Contents(folder) => until(interrupt(), self.contents(top, folder)).await,
            Target::Entry(directory, name) if top.attributes.kind == Kind::Directory => {
                self.folder(top, directory, name, &interrupt).await
            }
            Target::Entry(directory, name) => until(interrupt(), self.leaf(&[], top, directory, name)).await,
        };
        copied.and(until(interrupt(), self.pull.end().map(Ok)).await)
    }

    /// A new folder is filled under a hidden name, if the share allows the rename that follows.
    async fn folder(
        &mut self,
        top: &Node,
        directory: Handle,
        name: Name,
        interrupt: impl AsyncFn() -> io::Result<()>,
    ) -> Result<()> {
        let (to, settings) = (self.to, settings_of(top));
        let is_staged = to.ask(op::CheckAccess { object: directory }).await?.0.remove_entries
            && to.child(directory, &name).await?.is_none();
        let hidden = Name::new(format!(".helixfs-{:016x}", u64::from_le_bytes(helixfs_wire::random()?)))?;
        let first_name = if is_staged { &hidden } else { &name };
        let made = ensure_folder(to, directory, first_name, writable(settings)).await?;
        let fill = async {
            self.contents(top, made).await?;
            set_attributes(to, made, settings).await
        };
        let mut copied = until(interrupt(), fill).await;
        if !is_staged {
            return copied;
        }
        if copied.is_ok() {
            copied = entries::rename(to, directory, hidden.clone(), name, Expect::Object(made.object)).await;
        }
        let remove = async {
            // The rename may have taken effect though its answer was lost.
            if to.child(directory, &hidden).await?.is_some() {
                entries::empty(to, self.source, made, self.report).await?;
                entries::remove(to, directory, hidden.clone(), Soon).await?;
            }
            Ok(())
        };
        if copied.is_err() && until(interrupt(), remove).await.is_err() {
            (self.report)(Event::Warning(format!("a partial copy is left under the name {hidden}")));
        }
        copied
    }

    async fn contents(&mut self, top: &Node, made: Handle) -> Result<()> {
        if is_same(made, top.handle) {
            return fail("they are the same folder");
        }
        let mut tree = Tree::new(self.from, self.source, top.handle, Reach::AcrossLinks);
        let (mut folder, mut above) = (made, Vec::new());
        while let Some(step) = tree.next().await? {
            let (Step::Enter(item) | Step::Leave(item) | Step::Leaf(item)) = &step;
            let (path, settings) = (self.source.join(&item.path), settings_of(&item.node));
            let copied = async {
                match step {
                    // A folder that is copied into itself must not go on to copy the copy.
                    Step::Enter(item) if is_same(item.node.handle, made) => tree.skip(),
                    Step::Enter(item) => {
                        let inner = ensure_folder(self.to, folder, &item.name, writable(settings)).await?;
                        above.push(std::mem::replace(&mut folder, inner));
                    }
                    Step::Leave(_) => {
                        set_attributes(self.to, folder, settings).await?;
                        folder = above.pop().unwrap_or(made);
                    }
                    Step::Leaf(item) => self.leaf(&item.path, &item.node, folder, item.name).await?,
                }
                Result::<()>::Ok(())
            };
            copied.await.at(|| path.shown)?;
        }
        Ok(())
    }

    /// `path` starts at the source.
    async fn leaf(&mut self, path: &[Name], node: &Node, directory: Handle, name: Name) -> Result<()> {
        match node.attributes.kind {
            Kind::File => self.file(path, node, directory, name).await,
            Kind::Symlink => {
                let target = self.from.link_target(node).await?;
                ensure_symlink(self.to, (directory, name), target, settings_of(node)).await
            }
            other => {
                (self.report)(Event::left_out(self.source.join(path).shown, other));
                Ok(())
            }
        }
    }

    async fn file(&mut self, path: &[Name], node: &Node, directory: Handle, name: Name) -> Result<()> {
        let (to, report, settings) = (self.to, self.report, settings_of(node));
        let mut draft = Draft::begin(to, directory, name.clone(), settings).await?;
        if node.handle.volume == directory.volume {
            to.ask(op::CopyContent { from: node.handle, to: draft.file, empties: false, durability: Soon })
                .await?;
            return draft.publish(settings).await;
        }
        let mut obstacle = None;
        if self.pulls {
            let pulled = Cell::new(0);
            let count = |bytes| {
                pulled.set(pulled.get() + bytes);
                report(Event::Copied(bytes));
            };
            match self.pull.file(path, draft.file, count).await {
                Ok(size) => return draft.publish(Settings { size: Some(size), ..settings }).await,
                Err(full @ Error::QuotaExceeded) => return Err(full.into()),
                Err(error) => obstacle = Some(error),
            }
            // Late writes must not land in the second attempt.
            draft.discard().await?;
            draft = Draft::begin(to, directory, name, settings).await?;
            report(Event::Discarded(pulled.get()));
        }
        let source = Source::open(self.from, node).await?;
        obstacle.inspect(|obstacle| self.consider_giving_up(obstacle));
        let pieces = source.pieces().inspect_ok(|data| report(Event::Copied(data.len() as u64)));
        let size = draft::fill(to, draft.file, pieces).await?;
        source.close().await?;
        draft.publish(Settings { size: Some(size), ..settings }).await
    }

    /// Gives up on pulling, unless only one file's state was in the way.
    fn consider_giving_up(&mut self, obstacle: &Error) {
        let cause = match obstacle {
            Error::ChangedMeanwhile | Error::NotFound | Error::Stale | Error::Busy(_) => return,
            Error::Refused(Refusal::UnknownVolume) => {
                "the target's server has not joined the source's".into()
            }
            other => other.to_string(),
        };
        self.pulls = false;
        (self.report)(Event::Indirect(cause));
    }
}
