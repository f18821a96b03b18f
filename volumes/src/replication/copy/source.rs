//! The reading end of a feed.

use std::io::{self, BufRead, Read};
use std::pin::pin;

use bytes::{Buf, Bytes};
use futures_util::stream::{self, StreamExt};
use helixfs_net::Binding;
use helixfs_store::block_on;
use helixfs_store::format::feed::Change;
use helixfs_store::format::{Address, Secrets, SegmentId, VOLUME_FILES};
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::{Error, Extent, FeedInfo, FeedKind, OpenId, Point, Result, op};
use tokio::runtime::Handle;

use crate::fs::content::{Extents, cut_out};
use crate::limits;

const READS_IN_FLIGHT: usize = 8;

/// Dropping it closes the feed.
pub struct Source {
    pub info: FeedInfo,
    owner: Binding,
    runtime: Handle,
    open: OpenId,
}

impl Source {
    /// `owner` has the token of the volume's owner. Its requests run on `runtime`.
    pub fn open(owner: Binding, runtime: Handle, since: Option<Point>, kind: FeedKind) -> Result<Self> {
        runtime.block_on(Self::start(owner, since, kind))
    }

    pub async fn start(owner: Binding, since: Option<Point>, kind: FeedKind) -> Result<Self> {
        let open = Binding::next_open();
        let info = owner.ask(op::OpenFeed { token: owner.token, open, since, kind }).await?;
        let source = Self { info, owner, runtime: Handle::current(), open };
        // A later format's records may name blocks in a way that this one would miss.
        Secrets::decode(&source.info.keys.0, VOLUME_FILES[0]).map(|_| source)
    }

    /// Another whole feed of the same volume.
    pub fn again(&self) -> Result<Self> {
        Self::open(self.owner.clone(), self.runtime.clone(), None, FeedKind::Whole)
    }

    /// Fails unless the volume can supply every block that the feed names.
    pub fn verify(&self) -> Result<()> {
        let (mut found, mut extents) = (Extents::default(), Vec::new());
        for change in self.changes() {
            extents.extend(found.add(&change?)?);
            if extents.len() >= limits::EXTENTS_PER_READ {
                self.fetch(extents.drain(..).map(Ok), |_, _| Ok::<_, Error>(()))?;
            }
        }
        self.fetch(extents.into_iter().chain(found.finish()).map(Ok), |_, _| Ok(()))
    }

    /// Lets commits across volumes go on. Fails as lapsed if the cut has timed out already.
    pub fn end_cut(&self) -> Result<()> {
        self.runtime.block_on(self.owner.ask(op::EndCut { open: self.open }))
    }

    /// The feed's records, which can be read only once.
    pub fn changes(&self) -> impl Iterator<Item = Result<Change>> {
        let mut pages = Pages { source: self, page: Bytes::new() };
        let cause = |error: io::Error| {
            error.downcast().unwrap_or_else(|_| Error::invalid("the volume's records ended early; try again"))
        };
        std::iter::from_fn(move || Change::read(&mut pages).map_err(cause).transpose())
    }

    /// Hands over the bytes of each extent, checked and in order.
    pub fn fetch<E: From<Error>>(
        &self,
        extents: impl Iterator<Item = Result<Extent>>,
        take: impl FnMut(Extent, Bytes) -> Result<(), E>,
    ) -> Result<(), E> {
        fetch((&self.owner, &self.runtime, Some(self.open)), extents, take)
    }
}

/// As [`Source::fetch`], with or without a feed that keeps the blocks from being deleted.
pub fn fetch<E: From<Error>>(
    (owner, runtime, feed): (&Binding, &Handle, Option<OpenId>),
    extents: impl Iterator<Item = Result<Extent>>,
    mut take: impl FnMut(Extent, Bytes) -> Result<(), E>,
) -> Result<(), E> {
    let token = owner.token;
    let reads = stream::iter(in_transfers(extents)).map(async |extents| {
        let extents = extents?;
        let bytes = owner.ask(op::ReadExtents { token, feed, extents: extents.clone() }).await?;
        Ok::<_, Error>((extents, bytes))
    });
    let mut reads = pin!(reads.buffered(READS_IN_FLIGHT));
    while let Some((extents, mut bytes)) = block_on(runtime, reads.next()).transpose()? {
        for extent in extents {
            cut_out(extent, extent, &bytes).ok_or_else(|| {
                Error::Damaged("some data changed on its way from the volume; try again".into())
            })?;
            take(extent, bytes.split_to(extent.length as usize))?;
        }
    }
    Ok(())
}

impl Drop for Source {
    fn drop(&mut self) {
        // Should this fail, the feed ends with the agent.
        let (owner, open) = (self.owner.clone(), self.open);
        self.runtime.spawn(async move { owner.ask(op::Close { open }).await });
    }
}

fn cold_segment(extent: &Extent) -> Option<SegmentId> {
    Some(Address(extent.address).segment()).filter(|segment| segment.is_cold())
}

/// Groups extents into reads. Each needs at most one archived object, which the volume holds while it runs.
fn in_transfers(extents: impl Iterator<Item = Result<Extent>>) -> impl Iterator<Item = Result<Vec<Extent>>> {
    let mut extents = extents.peekable();
    std::iter::from_fn(move || {
        let (mut batch, mut room, mut cold) = (Vec::new(), TRANSFER, None);
        while let Some(extent) = extents.next_if(|next| {
            let fits = |next: &Extent| {
                next.length as usize <= room
                    && batch.len() < limits::EXTENTS_PER_READ
                    && cold.zip(cold_segment(next)).is_none_or(|(one, other)| one == other)
            };
            batch.is_empty() || next.as_ref().is_ok_and(fits)
        }) {
            let Ok(extent) = extent else { return extent.err().map(Err) };
            room = room.saturating_sub(extent.length as usize);
            cold = cold.or(cold_segment(&extent));
            batch.push(extent);
        }
        (!batch.is_empty()).then_some(Ok(batch))
    })
}

struct Pages<'a> {
    source: &'a Source,
    page: Bytes,
}

impl BufRead for Pages<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.page.is_empty() {
            let Source { owner, runtime, open, .. } = self.source;
            self.page =
                block_on(runtime, owner.ask(op::ReadFeed { open: *open })).map_err(io::Error::other)?;
        }
        Ok(&self.page)
    }

    fn consume(&mut self, count: usize) {
        self.page.advance(count);
    }
}

impl Read for Pages<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}
