//! Whole files, with several transfers in flight.

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::op::{self, Durability};
use helixfs_wire::{Attributes, Handle, Mode, Node, Result, Settings};

use super::opening::Opening;
use super::{AsPath, Client};

/// Enough to keep a connection busy, and well within its bounds.
pub const TRANSFERS_IN_FLIGHT: usize = 8;

impl Client {
    /// One version of a file, whoever changes it meanwhile.
    pub async fn read(&self, path: &(impl AsPath + ?Sized)) -> Result<Vec<u8>> {
        let copy = self.open(path, Mode::ReadCopy).await?;
        let content = copy.read().await?;
        copy.close().await.map(|()| content)
    }

    /// Replaces a file's content in one step, or makes the file with mode 0644. It is stable on return.
    pub async fn write(&self, path: &(impl AsPath + ?Sized), data: &[u8]) -> Result<()> {
        let (directory, name) = self.entry(path).await?;
        let settings = Settings { mode: Some(0o644), ..Settings::default() };
        let (opening, Node { handle: object, .. }) =
            Opening::by(self, |open| op::CreateUnnamed { directory, settings, open }).await?;
        let publish = async {
            self.write_at(object, 0, data).await?;
            let (from, durability) = (object, Durability::Stable);
            match self.child(directory, &name).await?.map(|old| old.handle) {
                Some(to) => self.ask(op::CopyContent { from, to, empties: true, durability }).await.map(drop),
                None => self.ask(op::Link { object, directory, name, durability }).await.map(drop),
            }
        };
        publish.await.and(opening.close().await)
    }

    /// The first `size` bytes of a file, in order. A piece is short only where the file ends.
    pub fn pieces(&self, file: Handle, size: u64) -> impl Stream<Item = Result<Bytes>> {
        let read = move |offset| self.ask(op::Read { file, offset, length: TRANSFER as u32, open: None });
        stream::iter((0..size).step_by(TRANSFER))
            .map(read)
            .buffered(TRANSFERS_IN_FLIGHT)
            .map_ok(|(data, _)| data)
    }

    /// As [`Client::pieces`], with each one's offset, and without those that are holes.
    #[doc(hidden)]
    pub fn stored_pieces(&self, file: Node) -> impl Stream<Item = Result<(u64, Bytes)>> {
        let (offsets, file, length) = (self.stored_offsets(file), file.handle, TRANSFER as u32);
        let read = move |offset| async move {
            Ok((offset, self.ask(op::Read { file, offset, length, open: None }).await?.0))
        };
        offsets.map_ok(read).try_buffered(TRANSFERS_IN_FLIGHT)
    }

    fn stored_offsets(&self, file: Node) -> impl Stream<Item = Result<u64>> {
        let (Attributes { size, used, .. }, file, length) = (file.attributes, file.handle, TRANSFER as u64);
        stream::try_unfold(0, move |offset: u64| async move {
            let found = match offset < size {
                true if used < size => self.ask(op::FindData { file, offset, open: None }).await?,
                is_within => is_within.then_some(offset),
            };
            Ok(found
                .map(|found| found.max(offset) / length * length)
                .map(|at| (at, at.saturating_add(length))))
        })
    }

    /// Writes in place, a transfer at a time. It is stable after [`Client::sync`].
    pub async fn write_at(&self, file: Handle, offset: u64, data: &[u8]) -> Result<()> {
        let write = |start: usize| {
            let data = Bytes::copy_from_slice(&data[start..data.len().min(start + TRANSFER)]);
            let offset = offset.saturating_add(start as u64);
            self.ask(op::Write { file, offset, data, open: None, durability: Durability::Soon })
        };
        let writes = stream::iter((0..data.len()).step_by(TRANSFER)).map(write);
        writes.buffer_unordered(TRANSFERS_IN_FLIGHT).try_for_each(|_| std::future::ready(Ok(()))).await
    }
}
