//! Fetches the primary's log into a mirror's backlog. Asking for more confirms what is on the disk.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use helixfs_net::Binding;
use helixfs_store::format::{Address, RunChange};
use helixfs_store::log::ExtentWriter;
use helixfs_store::{Store, off_thread};
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::{Error, Extent, Result, Shipment, op};
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

use super::backlog::{Backlog, Cursor};
use super::local_copy::Mirror;
use super::room::Allowance;
use crate::replication::{LocalVolume, copy};

const READS_IN_FLIGHT: usize = 8;
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Ends only if the primary is lost.
pub async fn run<V: LocalVolume>(mirror: &Arc<Mirror<V>>, owner: &Binding) -> Result<Infallible> {
    loop {
        let (has_room, mut cursor) = (mirror.applied.notified(), step(mirror, owner, |_, _| Ok(())).await);
        let error = loop {
            match cursor {
                Ok(at) => cursor = receive(mirror, owner, at).await,
                Err(error) => break error,
            }
        };
        match error {
            Error::Unreachable(_) | Error::Lapsed | Error::NotFound | Error::Refused(_) => return Err(error),
            Error::NotOpen => drop(timeout(RETRY_PAUSE / 10, has_room).await),
            Error::Invalid(_) => {
                mirror.note(Some(error));
                sleep(RETRY_PAUSE).await;
            }
            _ => mirror.require_fill(error == Error::NoSpace),
        }
    }
}

async fn receive<V: LocalVolume>(mirror: &Arc<Mirror<V>>, owner: &Binding, cursor: Cursor) -> Result<Cursor> {
    let Cursor { run, from, received, is_confirmed } = cursor;
    let (token, name) = (owner.token, mirror.assignment.config().mirror);
    let read = |from: u64, received| {
        owner.ask(op::ReadLog { token, mirror: name.clone(), run, from, received, is_confirmed })
    };
    // A fill may have replaced the backlog while the request waited.
    let at_cursor = move |backlog: &Backlog| {
        let now = backlog.cursor();
        if (now.run, now.from) == (run, from) { Ok(()) } else { Err(Error::NotOpen) }
    };
    let (mut bytes, end, stable) = match read(from.0, Some(received)).await? {
        Shipment::Log { bytes, end, stable } => (bytes, Address(end), Address(stable)),
        Shipment::NextRun { end, run: to, start } => {
            let change = RunChange { from: run, end: Address(end), to, start: Address(start) };
            return step(mirror, owner, move |it, store| {
                at_cursor(it).and_then(|()| it.change_run(store, change))
            })
            .await;
        }
        Shipment::Foreign => {
            return step(mirror, owner, move |it, store| at_cursor(it).and_then(|()| it.rewind(store))).await;
        }
        Shipment::Gone => return Err(Error::Stale),
    };
    if end.segment() != from.segment() {
        return Err(Error::Stale);
    }
    mirror.note(None);
    let mut at = from;
    let rest = stream::iter((from.plus(bytes.len()).0..end.0).step_by(TRANSFER)).map(async |start| {
        let wanted = (end.0 - start).min(TRANSFER as u64) as usize;
        match read(start, None).await? {
            Shipment::Log { bytes, .. } if bytes.len() >= wanted => Ok(bytes.slice(..wanted)),
            _ => Err(Error::Stale),
        }
    });
    let mut rest = pin!(rest.buffered(READS_IN_FLIGHT));
    while let Some(next) = rest.next().await {
        let (start, full): (_, Bytes) = (at, std::mem::replace(&mut bytes, next?));
        at = at.plus(full.len());
        step(mirror, owner, move |it, store| at_cursor(it).and_then(|()| it.write(store, start, &full)))
            .await?;
    }
    step(mirror, owner, move |backlog, store| {
        at_cursor(backlog)?;
        if !bytes.is_empty() {
            backlog.write(store, at, &bytes).and_then(|()| backlog.finish(store, end))?;
        }
        backlog.lacking(store).map(|_| backlog.confirm(stable))
    })
    .await
}

/// Works on the backlog, and then fetches what its commits need from the archive. It fails as not open while there is
/// no backlog, or that is full.
async fn step<V: LocalVolume>(
    mirror: &Arc<Mirror<V>>,
    owner: &Binding,
    work: impl FnOnce(&mut Backlog, &Store) -> Result<()> + Send + 'static,
) -> Result<Cursor> {
    let (mirror, owner, runtime) = (Arc::clone(mirror), owner.clone(), Handle::current());
    off_thread(move || {
        mirror.with_backlog(work)?;
        loop {
            let (lacking, cursor, is_full) = mirror.with_backlog(|backlog, store| {
                Ok((backlog.lacking(store)?, backlog.cursor(), backlog.is_full() && backlog.has_confirmed()))
            })?;
            if lacking.is_empty() {
                return if is_full { Err(Error::NotOpen) } else { Ok(cursor) };
            }
            fetch(mirror.volume().map_err(|_| Error::NotOpen)?.store(), &owner, &runtime, lacking)?;
        }
    })
    .await
}

fn fetch(store: &Store, owner: &Binding, runtime: &Handle, extents: Vec<Extent>) -> Result<()> {
    let (writer, mut allowance) =
        (ExtentWriter::new(&store.log.segments, store.log.salt()), Allowance::default());
    copy::fetch((owner, runtime, None), extents.into_iter().map(Ok), |extent, bytes| {
        allowance.take_data(store.log.segments.disk(), extent.length.into())?;
        writer.put(extent, &bytes, true)
    })?;
    writer.sync()
}
