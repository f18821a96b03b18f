//! Runs the stages of a transfer at once, on batches of steps and within a bounded amount of memory.

use std::io::{ErrorKind, Read};
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::future::try_join;
use futures_util::{StreamExt, TryStreamExt, stream};
use helixfs_wire::limits::{INLINE, TRANSFER};
use helixfs_wire::op::{DesiredBody, Detail, Durability, Edit, TreeEntry, Xattrs};
use helixfs_wire::{Attributes, Error, Kind, TreePath};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit, mpsc};

use super::content::{Carrier, Pieces};
use super::local::{self, off_thread};
use super::options::{Ends, Options};
use super::plan::Planner;
use super::pull::Pull;
use super::remote::{Batches, Remote, Tree};
use super::report::{Changed, Context, Event, Failures, Report, Result, fail};
use super::sides::{Draft, Side, Walk};
use super::step::{Action, Step};
use crate::client::FileSet;

/// A batch ends at so many steps or bytes. With one more small file, its data is still one transfer.
const BATCH_STEPS: usize = 512;
const BATCH_BYTES: u64 = (TRANSFER - INLINE) as u64;
/// The bytes of all batches that have been planned and not yet applied. It also bounds what drafts add to a quota.
const WINDOW_BYTES: u64 = 40 << 20;
const PREPARED_AT_ONCE: usize = 24;
/// What a step counts as besides its data. It lets a few more full batches be planned than can be on their way.
const STEP_BYTES: u64 = 4096;

pub enum Source {
    Local(PathBuf),
    /// One file, for a remote target.
    Stream(Box<dyn Read + Send>),
    /// It has started, with [`Options::source_walk`].
    Remote(Box<Tree>),
}

pub enum Target<'a> {
    Local(PathBuf),
    Remote(Remote),
    /// Nothing appears until the caller commits the set. The client must be from [`FileSet::client`].
    Staged(Remote, &'a mut FileSet<'static>),
}

struct Batch<'a> {
    steps: Vec<Step>,
    _room: SemaphorePermit<'a>,
}

enum Sink<'a> {
    Nowhere,
    Local(Arc<local::Target>),
    Remote(Box<Batches>),
    Staged(Box<Remote>, Mutex<&'a mut FileSet<'static>>),
}

/// Makes the target like the source, and stable. Each file changes atomically. If `interrupt` returns first, it cleans up
/// and fails.
pub async fn transfer(
    source: Source,
    mut target: Target<'_>,
    options: &Options,
    report: Report<'_>,
    interrupt: impl Future<Output = ()>,
) -> Result<()> {
    let (mut ends, mut stream, mut pull) = (Ends::default(), None, None);
    let (source, from) = match source {
        Source::Local(top) => {
            ends.is_from_local = true;
            // A link that the user has named is followed.
            let found = if options.is_for_instance { top.symlink_metadata() } else { top.metadata() }?;
            (
                Walk::Local(local::Walk::new(top.clone(), found, !options.is_for_instance).into()),
                Side::Local(top),
            )
        }
        Source::Stream(pipe) => {
            let entry;
            ((entry, stream), ends.is_from_stream) =
                (entry_of(pipe, matches!(target, Target::Staged(..)))?, true);
            (Walk::Single(Some(entry.into())), Side::Local(PathBuf::new()))
        }
        Source::Remote(tree) => {
            if let Target::Remote(to) = &mut target {
                let from = &tree.remote.client;
                ends.is_in_one_volume = from.token().volume == to.client.token().volume;
                match ends.is_in_one_volume {
                    // A walk belongs to its agent.
                    true => to.client = to.client.through(from),
                    false => pull = Some(Pull::new(tree.remote.clone(), to.client.clone())),
                }
            }
            let side = Side::Remote(tree.remote.clone().into(), tree.isolation());
            (Walk::Remote(tree), side)
        }
    };
    let (old, to) = match &target {
        Target::Local(top) => {
            let found = top
                .symlink_metadata()
                .map(Some)
                .or_else(|it| if it.kind() == ErrorKind::NotFound { Ok(None) } else { Err(it) })?;
            let walk = found.map(|found| {
                Walk::Local(local::Walk::new(top.clone(), found, !options.is_for_instance).into())
            });
            (walk, Side::Local(top.clone()))
        }
        Target::Remote(remote) | Target::Staged(remote, _) => {
            let tree =
                (!options.is_new).then(|| Walk::Remote(Tree::new(remote.clone(), options.walk()).into()));
            (tree, Side::Remote(remote.clone().into(), None))
        }
    };
    (ends.is_to_local, ends.is_deferred) =
        (matches!(target, Target::Local(_)), matches!(target, Target::Staged(..)));
    let sink = match target {
        _ if options.is_dry_run => Sink::Nowhere,
        Target::Local(top) => Sink::Local(local::Target::new(top).into()),
        Target::Remote(remote) => Sink::Remote(Batches::new(remote).into()),
        Target::Staged(remote, set) => Sink::Staged(remote.into(), set.into()),
    };
    let local = if let Sink::Local(local) = &sink { Some(Arc::clone(local)) } else { None };
    let failures = &Failures::new(report, options.goes_on);
    let carrier = Carrier {
        local,
        stream: stream.into(),
        pull,
        ..Carrier::new([from, to], ends, options.is_dry_run, failures)?
    };
    let mut planner = Planner::new([source, old.unwrap_or(Walk::Single(None))], options, ends, failures);
    let outcome = tokio::select! {
        biased;
        () = interrupt => fail("interrupted"),
        outcome = run(&mut planner, &carrier, &sink, !options.is_for_instance) => outcome,
    };
    if let Some(pull) = &carrier.pull {
        pull.end().await;
    }
    if let Some(local) = carrier.local {
        local.close();
        local.warning.lock().take().into_iter().for_each(|it| report(Event::Warning(it)));
    }
    failures.finish(outcome)
}

/// A short pipe is a small file like any other.
fn entry_of(pipe: Box<dyn Read + Send>, needs_draft: bool) -> Result<(TreeEntry, Option<Pieces>)> {
    let mut pieces = local::pieces_of(pipe);
    let first = pieces.next().transpose()?.unwrap_or_default();
    let is_short = first.len() <= INLINE && !needs_draft;
    // No file has the size that stands for an unknown one.
    let size = if is_short { first.len() as u64 } else { u64::MAX };
    let attributes =
        Attributes { mode: 0o666 & !local::umask(), size, used: size, ..Attributes::blank(Kind::File) };
    let detail = Detail::File { blocks: None, data: is_short.then(|| first.clone()) };
    let entry = TreeEntry {
        path: TreePath::default(),
        attributes,
        handle: None,
        xattrs: Xattrs::default(),
        detail,
        problem: None,
    };
    Ok((entry, (!is_short).then(|| Box::new([Ok(first)].into_iter().chain(pieces)) as Pieces)))
}

/// Only says what the steps would be.
pub(super) async fn dry_run(planner: &mut Planner<'_>, carrier: &Carrier<'_>) -> Result<()> {
    run(planner, carrier, &Sink::Nowhere, false).await
}

async fn run(planner: &mut Planner<'_>, carrier: &Carrier<'_>, sink: &Sink<'_>, syncs: bool) -> Result<()> {
    planner.start().await?;
    // The window is the only bound. A stage that waited for the next would stop polling its requests.
    let (window, (sender, mut receiver)) =
        (&Semaphore::new(WINDOW_BYTES as usize), mpsc::unbounded_channel());
    // It ends at a failure, after which the planner would take what it has not read to be missing.
    let planned = stream::try_unfold(planner, move |planner| async move {
        let batch = plan(planner, carrier, window).await?;
        Ok(batch.map(|batch| sink.begin(batch)).transpose()?.map(|batch| (batch, planner)))
    });
    let prepared = planned.map(|batch| prepare(batch, carrier)).buffered(PREPARED_AT_ONCE).map_ok(Some);
    let mut prepared = prepared.chain(stream::iter([Ok(None)])).boxed();
    let produce = async move {
        while let Some(batch) = prepared.next().await {
            let has_failed = batch.is_err();
            if sender.send(batch).is_err() || has_failed {
                break;
            }
        }
        Ok(())
    };
    let batches = stream::poll_fn(move |context| receiver.poll_recv(context));
    let applied = batches.zip(stream::iter(0..)).map(move |(batch, number)| async move {
        match batch? {
            Some(batch) => sink.apply(number, batch, carrier.failures.report).await,
            None if syncs => sink.sync(number).await,
            None => Ok(()),
        }
    });
    let at_once = if let Sink::Remote(_) = sink { Batches::WINDOW } else { 1 };
    let consume = applied.buffered(at_once).boxed().try_collect::<()>();
    try_join(produce, consume).await.map(drop)
}

async fn plan<'w>(
    planner: &mut Planner<'_>,
    carrier: &Carrier<'_>,
    window: &'w Semaphore,
) -> Result<Option<Batch<'w>>> {
    let (mut steps, mut bytes) = (Vec::new(), 0u64);
    while steps.len() < BATCH_STEPS
        && bytes < BATCH_BYTES
        && let Some(step) = planner.next().await?
    {
        let own = if let Action::Ensure(desired) = &step.action { desired.byte_count() } else { 0 };
        bytes =
            bytes.saturating_add(carrier.weight(&step)).saturating_add((own + step.path.byte_count()) as u64);
        steps.push(step);
    }
    let room = bytes.saturating_add(STEP_BYTES * steps.len() as u64).min(WINDOW_BYTES);
    let _room = window.acquire_many(room as u32).await.map_err(|_| Error::Lapsed)?;
    Ok((!steps.is_empty()).then_some(Batch { steps, _room }))
}

async fn prepare<'w>(batch: Result<Batch<'w>>, carrier: &Carrier<'_>) -> Result<Batch<'w>> {
    let Batch { mut steps, _room } = batch?;
    carrier.carry(&mut steps).await?;
    if let Some(local) = carrier.local.clone() {
        steps = off_thread(move || local.place_files(&mut steps).map(|()| steps)).await?;
    }
    Ok(Batch { steps, _room })
}

impl Sink<'_> {
    fn begin<'w>(&self, batch: Batch<'w>) -> Result<Batch<'w>> {
        if let Self::Local(local) = self {
            batch.steps.iter().try_for_each(|step| local.begin(step).below(&step.path))?;
        }
        Ok(batch)
    }

    async fn apply(&self, number: u64, mut batch: Batch<'_>, report: Report<'_>) -> Result<()> {
        match self {
            Self::Nowhere => {}
            Self::Local(local) => {
                batch.steps.iter().try_for_each(|step| local.end(step).below(&step.path))?
            }
            Self::Remote(batches) => {
                let edits = batch
                    .steps
                    .iter_mut()
                    .filter_map(|step| edit_of(step).map(|edit| (step.path.clone(), edit)));
                batches.apply(number, edits.collect(), Durability::Soon).await?;
            }
            Self::Staged(remote, set) => {
                batch.steps.iter_mut().try_for_each(|step| stage(remote, &mut set.lock(), step))?
            }
        }
        for Step { path, change, source, old, draft, .. } in batch.steps {
            if let Some(Draft::Remote(draft)) = draft {
                draft.opening.forget();
            }
            if let Some(kind) = change {
                report(Event::Changed(Changed { path, kind, old, new: source }));
            }
        }
        Ok(())
    }

    async fn sync(&self, number: u64) -> Result<()> {
        match self {
            Self::Local(local) => {
                let local = Arc::clone(local);
                Ok(off_thread(move || local.sync()).await?)
            }
            Self::Remote(batches) => batches.apply(number, Vec::new(), Durability::Stable).await,
            Self::Nowhere | Self::Staged(..) => Ok(()),
        }
    }
}

fn edit_of(step: &mut Step) -> Option<Edit> {
    match std::mem::replace(&mut step.action, Action::Nothing) {
        Action::Nothing => None,
        Action::Remove => Some(Edit::Remove),
        Action::Ensure(desired) => Some(Edit::Ensure(desired)),
    }
}

fn stage(remote: &Remote, set: &mut FileSet<'_>, step: &mut Step) -> Result<()> {
    let draft = if let Some(Draft::Remote(draft)) = step.draft.take() { Some(draft.opening) } else { None };
    let Some(mut edit) = edit_of(step) else { return Ok(()) };
    // In a set, each path starts at the root.
    if let Edit::Ensure(desired) = &mut edit
        && let DesiredBody::HardLink(first) = &mut desired.body
    {
        *first = TreePath::of(&remote.top.join(first)?.path)?;
    }
    Ok(set.edit_with(&remote.client, remote.top.join(&step.path)?.path, edit, draft)?)
}
