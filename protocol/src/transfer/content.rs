//! Finds the content that steps need. Files that may be equal are compared by digests, small ones a batch at a time, and
//! a large one gathers in a draft that gets only the blocks that differ.

use std::io::ErrorKind;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{join_all, try_join, try_join_all};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use helixfs_wire::blocks::{self, DIGEST_LENGTH, DIGESTED};
use helixfs_wire::limits::{self, TRANSFER};
use helixfs_wire::op::{DesiredBody, TreeEntry};
use helixfs_wire::{Error, Kind, TreePath};
use parking_lot::Mutex;

use super::local::{self, off_thread};
use super::plan::{Action, Ends, Step};
use super::pull::Pull;
use super::remote;
use super::report::{Cause, Context, Event, Report, Result};
use super::sides::{Draft, File, Side};
use crate::client::TRANSFERS_IN_FLIGHT;

/// A draft of at least this size is kept if its transfer is cut short.
const RESUMABLE: u64 = 4 << 20;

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
    pub report: Report<'a>,
}

/// What differs within one transfer of a file.
struct Patch {
    ranges: Vec<Range<u64>>,
    /// The target has data there, and not just a hole.
    covers_data: bool,
}

impl<'a> Carrier<'a> {
    pub fn new(
        [source, target]: [Side; 2],
        ends: Ends,
        is_dry_run: bool,
        report: Report<'a>,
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
            report,
        })
    }

    /// The bytes of data that pass through this process for a step, or are held back for it.
    pub fn weight(&self, step: &Step) -> u64 {
        let is_read = step
            .content
            .is_some_and(|content| content.if_same.is_some() || !self.shares() && !self.is_dry_run);
        step.source.as_ref().filter(|_| is_read).map_or(0, |source| source.attributes.size)
    }

    fn shares(&self) -> bool {
        self.ends.is_in_one_volume
    }

    /// Leaves each step with its body, or with nothing to do.
    pub async fn carry(&self, steps: &mut [Step]) -> Result<()> {
        let is_small =
            |step: &&mut Step| step.source.as_ref().is_some_and(|it| it.is_small()) && !self.ends.is_deferred;
        let (small, large): (Vec<_>, Vec<_>) =
            steps.iter_mut().filter(|step| step.content.is_some()).partition(is_small);
        let large = large.into_iter().map(async |step| {
            let carried = self.large(step).await;
            self.unless_vanished(step, carried)
        });
        try_join(self.small(small), try_join_all(large)).await.map(drop)
    }

    /// A local file may be removed between its listing and its turn.
    fn unless_vanished(&self, step: &mut Step, outcome: Result<()>) -> Result<()> {
        match &outcome {
            Err(failure) if matches!((&failure.cause, &self.source), (Cause::Local(it), Side::Local(_)) if it.kind() == ErrorKind::NotFound) =>
            {
                (self.report)(Event::Warning(format!("left out {}, which has vanished", step.path)));
                Ok((step.action, step.change) = (Action::Nothing, None))
            }
            _ => outcome.below(&step.path),
        }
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
            let data = data.inspect(|data| (self.report)(Event::Copied(data.len() as u64)));
            let carried = data.map(|data| step.set_body(DesiredBody::Data(data)));
            self.unless_vanished(step, carried)?;
        }
        Ok(())
    }

    /// Within a volume no data moves. Says whether that is so.
    fn share(&self, step: &mut Step) -> bool {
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

    async fn large(&self, step: &mut Step) -> Result<()> {
        let (Some(entry), Some(content)) = (step.source.clone(), step.content) else { return Ok(()) };
        let old = step.old.clone().filter(|old| old.attributes.kind == Kind::File && old.problem.is_none());
        let stream = self.stream.lock().take();
        if let Some(pieces) = stream {
            return self.pipe(step, old.as_deref(), pieces).await;
        }
        if content.if_same.is_none() && (self.is_dry_run || self.share(step)) {
            return Ok(());
        }
        let (source, size, mut start) = (self.source.open(&entry)?, entry.attributes.size, 0);
        let ranges = source.data_ranges().await?;
        if let Some((likeness, old)) = content.if_same.zip(old.as_deref()) {
            let first = async {
                let old = self.target.open(old)?;
                pin!(self.patches((&source, &ranges), (&old, &old.data_ranges().await?), 0..size, true))
                    .try_next()
                    .await
            };
            match first.await {
                Ok(None) => return Ok(step.keep_body(likeness)),
                Ok(Some(patch)) => start = patch.ranges[0].start / TRANSFER as u64 * TRANSFER as u64,
                Err(failure) if self.is_dry_run => return Err(failure),
                Err(_) => {}
            }
            if self.is_dry_run || self.share(step) {
                return Ok(());
            }
        }
        let (draft, is_copy) = self.draft(&step.path, Some(size), old.as_deref()).await?;
        let (base, pulled) = (draft.file(), self.pull.as_ref().map(|pull| pull.file(&entry)));
        let present = base.data_ranges().await?;
        let patches =
            self.patches((&source, &ranges), (&base, &present), if is_copy { start } else { 0 }..size, false);
        let copy = async |patch: Patch| {
            let bytes = patch.ranges.iter().map(|range| range.end - range.start).sum();
            let is_pulled = match (&pulled, &draft, &patch.ranges[..]) {
                (Some(pulled), Draft::Remote(remote), [range])
                    if bytes == (size - range.start).min(TRANSFER as u64) =>
                {
                    if patch.covers_data {
                        remote.punch(range.clone()).await?;
                    }
                    pulled.transfer(remote.file.handle, range.start, self.report).await?
                }
                _ => false,
            };
            if !is_pulled {
                let pieces = source.read(&patch.ranges, None).await?;
                if pieces.iter().map(|piece| piece.len() as u64).sum::<u64>() != bytes {
                    return Err(Error::ChangedMeanwhile.into());
                }
                write(&draft, &patch, pieces, entry.is_sparse()).await?;
            }
            Result::<_>::Ok((self.report)(Event::Copied(bytes)))
        };
        patches.map_ok(copy).try_buffer_unordered(TRANSFERS_IN_FLIGHT).try_collect::<()>().await?;
        Ok(set_draft(step, draft))
    }

    /// Also says whether it starts as a copy of `old`. Without a size it is for a pipe.
    async fn draft(
        &self,
        path: &TreePath,
        size: Option<u64>,
        old: Option<&TreeEntry>,
    ) -> Result<(Draft, bool)> {
        let is_resumable = size >= Some(RESUMABLE) && !self.ends.is_deferred;
        match (&self.target, self.local.clone()) {
            (Side::Remote(remote, _), _) => {
                let (draft, is_copy) = remote::Draft::open(remote, path, size, old, is_resumable).await?;
                Ok((Draft::Remote(draft.into()), is_copy))
            }
            (side, local) => {
                let old =
                    old.and_then(
                        |old| if let Ok(File::Local(file)) = side.open(old) { Some(file) } else { None },
                    );
                let (local, path) = (local.ok_or(Error::Unsupported)?, path.clone());
                let draft =
                    off_thread(move || local.draft(&path, size.unwrap_or(0), old.as_ref(), is_resumable))
                        .await?;
                // The old file may have changed since it was compared.
                Ok((Draft::Local(draft.into()), false))
            }
        }
    }

    /// Where `source` differs from `base` within some bytes. Each comes with its ranges of data. Unless `reads_all`, data
    /// over a hole is taken to differ.
    fn patches<'f>(
        &'f self,
        (source, stored): (&'f File, &'f [Range<u64>]),
        (base, present): (&'f File, &'f [Range<u64>]),
        within: Range<u64>,
        reads_all: bool,
    ) -> impl Stream<Item = Result<Patch>> + 'f {
        let next_data = move |ranges: &[Range<u64>], from: u64| {
            ranges.get(ranges.partition_point(|range| range.end <= from)).map(|range| range.start.max(from))
        };
        let next = move |from: u64| {
            let start = next_data(stored, from).into_iter().chain(next_data(present, from)).min()?;
            (start < within.end).then(|| start..within.end.min(start + TRANSFER as u64))
        };
        let spans = stream::iter(std::iter::successors(next(within.start), move |last| next(last.end)));
        let compare = move |spans: Vec<Range<u64>>| async move {
            let covers_data =
                |span: &Range<u64>| reads_all || next_data(present, span.start) == Some(span.start);
            let covering = Vec::from_iter(spans.iter().filter(|span| covers_data(span)).cloned());
            let (own, other) =
                tokio::join!(source.read(&covering, Some(self.seed)), base.read(&covering, Some(self.seed)));
            // What cannot be read of a draft is written anew.
            let other = if reads_all { other? } else { other.unwrap_or_default() };
            let mut digests = own?.into_iter().zip(other.into_iter().chain(std::iter::repeat(Bytes::new())));
            let patch = |span: Range<u64>| match covers_data(&span).then(|| digests.next()).flatten() {
                Some((own, other)) => Patch { ranges: differing(span, &own, &other), covers_data: true },
                None => Patch { ranges: vec![span], covers_data: false },
            };
            let patches = Vec::from_iter(
                spans.into_iter().map(patch).filter(|patch| !patch.ranges.is_empty()).map(Result::<_>::Ok),
            );
            Result::<_>::Ok(stream::iter(patches))
        };
        spans.chunks(limits::DIGESTED / TRANSFER).map(compare).buffered(TRANSFERS_IN_FLIGHT).try_flatten()
    }

    async fn pipe(&self, step: &mut Step, old: Option<&TreeEntry>, pieces: Pieces) -> Result<()> {
        let (draft, is_copy) = self.draft(&step.path, None, old).await?;
        let (old_size, mut size) = (old.filter(|_| is_copy).map_or(0, |old| old.attributes.size), 0);
        let (base, filled) = (&draft.file(), &draft);
        let copy = |data: Bytes| {
            let span = size..size + data.len() as u64;
            size = span.end;
            async move {
                let mut patch = Patch { ranges: vec![span.clone()], covers_data: span.start < old_size };
                if patch.covers_data
                    && let Ok([other]) = base.read(&patch.ranges, Some(self.seed)).await.as_deref()
                {
                    patch.ranges = differing(span.clone(), &blocks::digests(&data, self.seed), other);
                }
                let within = |range: &Range<u64>| {
                    data.slice((range.start - span.start) as usize..(range.end - span.start) as usize)
                };
                write(filled, &patch, patch.ranges.iter().map(within).collect(), false).await?;
                Result::<_>::Ok((self.report)(Event::Copied(data.len() as u64)))
            }
        };
        stream::iter(pieces)
            .map_ok(copy)
            .try_buffer_unordered(TRANSFERS_IN_FLIGHT)
            .try_collect::<()>()
            .await?;
        if let Draft::Remote(remote) = &draft {
            remote.resize(size).await?;
        }
        Ok(set_draft(step, draft))
    }
}

fn set_draft(step: &mut Step, draft: Draft) {
    step.set_body(match &draft {
        Draft::Remote(remote) => remote.body(),
        Draft::Local(_) => DesiredBody::Data(Bytes::new()),
    });
    step.draft = Some(draft);
}

/// Reads small files in one request. After a failure it reads each alone, to find whose that is.
async fn read_each(side: &Side, files: &[&TreeEntry], seed: Option<u64>) -> Vec<Result<Bytes>> {
    let lacking = Vec::from_iter(files.iter().filter(|file| file.data().is_none()).copied());
    let mut read = match side.read(&lacking, seed).await {
        Ok(all) => all.into_iter().map(Ok).collect(),
        Err(_) => {
            join_all(lacking.chunks(1).map(async |one| Ok(side.read(one, seed).await?.remove(0)))).await
        }
    }
    .into_iter();
    let at_hand = |data: &Bytes| Ok(seed.map_or(data.clone(), |seed| blocks::digests(data, seed).into()));
    files.iter().filter_map(|file| file.data().map(at_hand).or_else(|| read.next())).collect()
}

/// The parts of a span whose digests are not the same in both.
fn differing(span: Range<u64>, one: &[u8], other: &[u8]) -> Vec<Range<u64>> {
    let (mut ranges, mut digests) =
        (Vec::<Range<u64>>::new(), one.chunks(DIGEST_LENGTH).zip(other.chunks(DIGEST_LENGTH)));
    for start in
        span.clone().step_by(DIGESTED).filter(|_| digests.next().is_none_or(|(one, other)| one != other))
    {
        let end = span.end.min(start + DIGESTED as u64);
        match ranges.last_mut().filter(|last| last.end == start) {
            Some(last) => last.end = end,
            None => ranges.push(start..end),
        }
    }
    ranges
}

/// `pieces` are the bytes of the patch's ranges. Their zeros become holes.
async fn write(draft: &Draft, patch: &Patch, pieces: Vec<Bytes>, is_sparse: bool) -> Result<()> {
    let writes = patch.ranges.iter().zip(pieces).map(async |(range, data)| {
        let stored = blocks::stored_ranges(&data, is_sparse);
        if patch.covers_data && stored.iter().map(Range::len).sum::<usize>() < data.len() {
            draft.punch(range.clone()).await?;
        }
        try_join_all(
            stored.into_iter().map(|part| draft.write(range.start + part.start as u64, data.slice(part))),
        )
        .await
    });
    try_join_all(writes).await.map(drop)
}
