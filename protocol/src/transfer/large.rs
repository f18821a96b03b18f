//! Gathers a large file or a pipe in a draft, which gets only the blocks that differ.

use std::ops::Range;
use std::pin::pin;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use helixfs_wire::blocks::{self, DIGEST_LENGTH, DIGESTED};
use helixfs_wire::limits::{self, TRANSFER};
use helixfs_wire::op::{DesiredBody, TreeEntry};
use helixfs_wire::{Error, Kind, SetTime, TreePath};

use super::content::{Carrier, Pieces};
use super::local::off_thread;
use super::remote;
use super::report::{Event, Result};
use super::sides::{Draft, File, Side};
use super::step::{Action, Step};
use crate::client::TRANSFERS_IN_FLIGHT;

/// A draft of at least this size is kept if its transfer is cut short.
const RESUMABLE: u64 = 4 << 20;

/// A file, and the ranges outside which it has only holes.
type WithData<'f> = (&'f File, &'f [Range<u64>]);

/// What differs within one transfer of a file.
struct Patch {
    ranges: Vec<Range<u64>>,
    /// The target has data there, and not just a hole.
    covers_data: bool,
}

impl Carrier<'_> {
    pub(super) async fn large(&self, step: &mut Step) -> Result<()> {
        let (Some(mut entry), Some(mut content)) = (step.source.clone(), step.content) else { return Ok(()) };
        let old = step.old.clone().filter(|old| old.attributes.kind == Kind::File && old.problem.is_none());
        let stream = self.stream.lock().take();
        if let Some(pieces) = stream {
            return self.pipe(step, old.as_deref(), pieces).await;
        }
        if content.if_same.is_none() && (self.is_dry_run || self.share(step)) {
            return Ok(());
        }
        let source = self.source.open(&entry)?;
        if let (Some(now), Action::Ensure(desired)) =
            (source.changed_since(&entry.attributes)?, &mut step.action)
        {
            (entry.attributes, content.if_same, desired.settings.modified) =
                (now, None, Some(SetTime::To(now.modified)));
        }
        let (ranges, size, mut start) = (source.data_ranges().await?, entry.attributes.size, 0);
        if let Some((likeness, old)) = content.if_same.zip(old.as_deref()) {
            let first = async {
                let old = self.target.open(old)?;
                self.first_difference((&source, &ranges), (&old, &old.data_ranges().await?), size).await
            };
            match first.await {
                Ok(None) => {
                    step.keep_body(likeness);
                    return Ok(());
                }
                Ok(Some(offset)) => start = offset / TRANSFER as u64 * TRANSFER as u64,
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
                    pulled.transfer(remote.file.handle, range.start, self.failures.report).await?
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
            (self.failures.report)(Event::Copied(bytes));
            Result::<_>::Ok(())
        };
        patches.map_ok(copy).try_buffer_unordered(TRANSFERS_IN_FLIGHT).try_collect::<()>().await?;
        // A file that has only grown, as a log does, has been copied as it was. Any other may be a mix of two versions.
        if source.changed_since(&entry.attributes)?.is_some() {
            let all = &Vec::from_iter(Some(0..size));
            if self.first_difference((&source, all), (&base, all), size).await?.is_some() {
                return Err(Error::ChangedMeanwhile.into());
            }
        }
        set_draft(step, draft);
        Ok(())
    }

    async fn first_difference(
        &self,
        source: WithData<'_>,
        base: WithData<'_>,
        size: u64,
    ) -> Result<Option<u64>> {
        Ok(pin!(self.patches(source, base, 0..size, true))
            .try_next()
            .await?
            .map(|patch| patch.ranges[0].start))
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

    /// Where `source` differs from `base` within some bytes. Unless `reads_all`, data over a hole is taken to differ.
    fn patches<'f>(
        &'f self,
        (source, stored): WithData<'f>,
        (base, present): WithData<'f>,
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
                (self.failures.report)(Event::Copied(data.len() as u64));
                Result::<_>::Ok(())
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
        set_draft(step, draft);
        Ok(())
    }
}

fn set_draft(step: &mut Step, draft: Draft) {
    step.set_body(match &draft {
        Draft::Remote(remote) => remote.body(),
        Draft::Local(_) => DesiredBody::Data(Bytes::new()),
    });
    step.draft = Some(draft);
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
