//! Finds the content that steps need. Files that may be equal are compared by digests, and small ones are read a batch at a
//! time.

use std::io::ErrorKind;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{try_join, try_join_all};
use futures_util::{StreamExt, TryFutureExt, stream};
use helixfs_wire::limits::INLINE;
use helixfs_wire::op::{DesiredBody, TreeEntry};
use helixfs_wire::{Error, blocks};
use parking_lot::Mutex;

use super::local;
use super::options::Ends;
use super::pull::Pull;
use super::report::{Cause, Context, Event, Failures, Result};
use super::sides::Side;
use super::step::{Action, Step};
use crate::client::TRANSFERS_IN_FLIGHT;

pub type Pieces = Box<dyn Iterator<Item = Result<Bytes>> + Send>;

pub struct Carrier<'a> {
    pub source: Side,
    pub target: Side,
    pub local: Option<Arc<local::Target>>,
    /// The content of a source that is a long pipe.
    pub stream: Mutex<Option<Pieces>>,
    pub pull: Option<Pull>,
    pub ends: Ends,
    pub is_dry_run: bool,
    pub seed: u64,
    pub failures: &'a Failures<'a>,
}

impl<'a> Carrier<'a> {
    pub fn new(
        [source, target]: [Side; 2],
        ends: Ends,
        is_dry_run: bool,
        failures: &'a Failures<'a>,
    ) -> Result<Self> {
        let seed = u64::from_le_bytes(helixfs_wire::random()?);
        Ok(Self {
            source,
            target,
            local: None,
            stream: Mutex::default(),
            pull: None,
            ends,
            is_dry_run,
            seed,
            failures,
        })
    }

    /// The bytes of data that pass through this process for a step, or are held back for it.
    pub fn weight(&self, step: &Step) -> u64 {
        // A file with a draft holds descriptors too, which the window must also bound.
        let weight = |source: &TreeEntry| {
            source.attributes.size.max(if self.is_small(source) { 0 } else { INLINE as u64 })
        };
        let is_read = step
            .content
            .is_some_and(|content| content.if_same.is_some() || !self.shares() && !self.is_dry_run);
        step.source.as_deref().filter(|_| is_read).map_or(0, weight)
    }

    fn is_small(&self, source: &TreeEntry) -> bool {
        source.is_small() && !self.ends.is_deferred
    }

    fn shares(&self) -> bool {
        self.ends.is_in_one_volume
    }

    /// Leaves each step with its body, or with nothing to do.
    pub async fn carry(&self, steps: &mut [Step]) -> Result<()> {
        let is_small = |step: &&mut Step| step.source.as_ref().is_some_and(|it| self.is_small(it));
        let (small, large): (Vec<_>, Vec<_>) =
            steps.iter_mut().filter(|step| step.content.is_some()).partition(is_small);
        let large = large.into_iter().map(async |step| {
            let carried = self.large(step).await;
            self.settle(step, carried)
        });
        try_join(self.small(small), try_join_all(large)).await.map(drop)
    }

    /// Leaves out a local file that has gone since it was listed, or that fails on its own.
    fn settle(&self, step: &mut Step, outcome: Result<()>) -> Result<()> {
        let Err(failure) = outcome else { return Ok(()) };
        // Its other names would be linked to what the target has.
        let is_alone =
            self.ends.is_from_local && step.source.as_ref().is_some_and(|it| it.attributes.links <= 1);
        match &failure.cause {
            Cause::Local(error) if is_alone && error.kind() == ErrorKind::NotFound && !step.path.is_top() => {
                (self.failures.report)(Event::Warning(format!("left out {}, which has vanished", step.path)));
            }
            Cause::Local(_) | Cause::Volume(Error::ChangedMeanwhile) if is_alone => {
                self.failures.note(failure, &step.path)?
            }
            _ => return Err(failure).below(&step.path),
        }
        Ok((step.action, step.change) = (Action::Nothing, None))
    }

    async fn small(&self, mut steps: Vec<&mut Step>) -> Result<()> {
        let mut doubtful = Vec::from_iter(
            steps.iter_mut().filter(|step| step.content.is_some_and(|it| it.if_same.is_some())),
        );
        let sources = Vec::from_iter(doubtful.iter().filter_map(|step| step.source.as_deref()));
        let olds = Vec::from_iter(doubtful.iter().filter_map(|step| step.old.as_deref()));
        let (own, other) = tokio::join!(
            read_each(&self.source, &sources, Some(self.seed)),
            read_each(&self.target, &olds, Some(self.seed))
        );
        for (step, digests) in doubtful.iter_mut().zip(own.into_iter().zip(other)) {
            match (digests, step.content.and_then(|content| content.if_same)) {
                ((Ok(own), Ok(other)), Some(likeness)) if own == other => step.keep_body(likeness),
                // A file that cannot be read can still be replaced, but not compared.
                ((Err(failure), _) | (_, Err(failure)), _) if self.is_dry_run => {
                    return Err(failure).below(&step.path);
                }
                _ => {}
            }
        }
        steps.retain_mut(|step| step.content.is_some() && !self.is_dry_run && !self.share(step));
        let sources = Vec::from_iter(steps.iter().filter_map(|step| step.source.as_deref()));
        for (data, step) in read_each(&self.source, &sources, None).await.into_iter().zip(steps) {
            let data = data.inspect(|data| (self.failures.report)(Event::Copied(data.len() as u64)));
            let carried = match data {
                // It may be of any size now.
                Err(failure)
                    if self.ends.is_from_local && failure.is(|error| *error == Error::ChangedMeanwhile) =>
                {
                    self.large(step).await
                }
                data => data.map(|data| step.set_body(DesiredBody::Data(data))),
            };
            self.settle(step, carried)?;
        }
        Ok(())
    }

    /// Within a volume no data moves. Says whether that is so.
    pub(super) fn share(&self, step: &mut Step) -> bool {
        let (Side::Remote(_, Some(walk)), Some(source), true) = (&self.source, &step.source, self.shares())
        else {
            return false;
        };
        let shared = source.handle.map(|file| DesiredBody::Shared {
            walk: *walk,
            file,
            changed: source.attributes.changed,
        });
        shared.map(|body| step.set_body(body)).is_some()
    }
}

/// Reads small files in one request. After a failure it reads each alone, to find whose that is.
async fn read_each(side: &Side, files: &[&TreeEntry], seed: Option<u64>) -> Vec<Result<Bytes>> {
    let lacking = Vec::from_iter(files.iter().filter(|file| file.data().is_none()).copied());
    let mut read = match side.read(&lacking, seed).await {
        Ok(all) => all.into_iter().map(Ok).collect(),
        Err(_) => {
            let read = |at: usize| side.read(&lacking[at..=at], seed).map_ok(|mut one| one.remove(0));
            stream::iter(0..lacking.len()).map(read).buffered(TRANSFERS_IN_FLIGHT).collect::<Vec<_>>().await
        }
    }
    .into_iter();
    let at_hand = |data: &Bytes| Ok(seed.map_or(data.clone(), |seed| blocks::digests(data, seed).into()));
    files.iter().filter_map(|file| file.data().map(at_hand).or_else(|| read.next())).collect()
}
