//! Requests that read a volume as it is stored, for a backup or a mirror.

use std::sync::Arc;

use bytes::Bytes;
use helixfs_store::format::{Address, OWNER_GRANT, keys};
use helixfs_store::index::{Index, Until};
use helixfs_store::runs;
use helixfs_store::waiting::{may_block, off_thread};
use helixfs_wire::limits::TRANSFER;
use helixfs_wire::{Error, Extent, FeedInfo, FeedKind, Point, Result, Token, VolumeKeys, op};

use super::{Call, Core, transactions};
use crate::copy::feeds::{self, Feed};
use crate::grants::audit::Event;
use crate::{content, limits};

/// The right `a` is not enough for what has the volume's keys, since those make every other token.
pub fn require_owner(call: Call<'_>, token: &Token) -> Result<()> {
    call.read_by_token(token, |_, _| match token.grant {
        OWNER_GRANT => Ok(()),
        _ => Err(Error::invalid(
            "that takes the token of the volume's owner, as a copy holds the volume's keys",
        )),
    })
}

fn require_no_doubt(index: &Index<'_>) -> Result<()> {
    let first = index.scan(&keys::in_doubt(None), Until::EndOfId, 1)?.pop();
    first.map_or(Ok(()), |(_, kept)| Err(Error::InDoubt(kept.record.id)))
}

/// A volume's first run starts when it is first asked for its point.
pub async fn present(call: Call<'_>) -> Result<Point> {
    let store = &call.core.store;
    loop {
        if let Some(point) = store.read(|index| feeds::present(index, &store.log))? {
            return Ok(point);
        }
        store.ready().await;
        store.change(runs::ensure)?;
    }
}

pub async fn open(call: Call<'_>, op: &op::OpenFeed) -> Result<FeedInfo> {
    let (core, store) = (call.core, &call.core.store);
    require_owner(call, &op.token)?;
    present(call).await?;
    let mut cut = None;
    if op.kind == FeedKind::Cut {
        cut = Some(transactions::take_precedence(core, require_no_doubt).await);
        store.read(require_no_doubt)?;
    }
    let (runs, until) = store.read(|index| {
        let committed = store.log.committed();
        Ok((op.since.map_or(Ok(Vec::new()), |since| runs::since(index, since, committed))?, committed))
    })?;
    let mut changes = None;
    if let Some(since) = op.since.filter(|_| op.kind == FeedKind::Changes && !runs.is_empty()) {
        store.log.synced().await?;
        changes = may_block(|| Feed::changes(&store.log, since, &runs, until))?;
    }
    let feed = Arc::new(changes.map_or_else(|| may_block(|| Feed::whole(store)), Ok)?);
    if feed.is_whole {
        store.log.synced().await?;
        core.audit.record(call.caller, Event::Copied { by: OWNER_GRANT });
    }
    core.feeds.add(call.agent, op.open, Arc::clone(&feed))?;
    if let Some(cut) = cut {
        *feed.cut.lock() = Some(cut);
        let feed = Arc::downgrade(&feed);
        tokio::spawn(async move {
            tokio::time::sleep(limits::CUT_TIME).await;
            feed.upgrade().inspect(|feed| *feed.cut.lock() = None);
        });
    }
    let keys = VolumeKeys(core.secrets.encode());
    Ok(FeedInfo { point: feed.point, continues: !runs.is_empty(), is_whole: feed.is_whole, keys })
}

pub fn end_cut(call: Call<'_>, op: &op::EndCut) -> Result<()> {
    call.core.feeds.get(call.agent, op.open)?.cut.lock().take().map(drop).ok_or(Error::Lapsed)
}

pub async fn read(call: Call<'_>, op: &op::ReadFeed) -> Result<Bytes> {
    let feed = call.core.feeds.get(call.agent, op.open)?;
    off_thread(move || feed.read()).await
}

pub async fn read_extents(call: Call<'_>, op: &op::ReadExtents) -> Result<Bytes> {
    require_owner(call, &op.token)?;
    let total: u64 = op.extents.iter().map(|extent| u64::from(extent.length)).sum();
    if total > TRANSFER as u64 || op.extents.len() > limits::EXTENTS_PER_READ {
        return Err(Error::invalid("the extents are more than a transfer"));
    }
    let feed = op.feed.map(|open| call.core.feeds.get(call.agent, open)).transpose()?;
    let (core, extents) = (Arc::clone(call.core), op.extents.clone());
    let read = off_thread(move || {
        let mut bytes = Vec::with_capacity(total as usize);
        extents.into_iter().try_for_each(|extent| read_one(&core, extent, &mut bytes))?;
        Ok(bytes.into())
    });
    match read.await {
        Err(_) if feed.is_some_and(|feed| feed.keep.is_broken()) => Err(Error::invalid(
            "the volume's disk filled up, and it gave up the old data that it kept for this",
        )),
        read => read,
    }
}

/// Blocks that the volume no longer uses may be gone, which is no damage.
fn read_one(core: &Core, extent: Extent, bytes: &mut Vec<u8>) -> Result<()> {
    let Err(error) = content::read_extent(&core.store.log, extent, bytes) else { return Ok(()) };
    let segment = Address(extent.address).segment();
    match error {
        Error::Archived(_) if core.store.read(|index| index.get(&keys::archived(segment)))?.is_some() => {
            Err(error)
        }
        _ if !core
            .store
            .read_records(|it| content::extents_of(it, extent.family))?
            .iter()
            .any(|own| overlap(*own, extent)) =>
        {
            Err(Error::Stale)
        }
        // Healing would give the blocks another address than the reader knows them by.
        Error::Damaged(_) => {
            // For a bad copy of an object of the archive, which healing drops.
            core.store.log.suspects.note(&[extent.family]);
            core.healer.fetch(extent).ok().flatten().map(|(right, _)| bytes.extend(right)).ok_or(error)
        }
        _ => Err(error),
    }
}

fn overlap(one: Extent, other: Extent) -> bool {
    let is_within =
        |first: Extent, later: Extent| later.address.wrapping_sub(first.address) < first.length.into();
    is_within(one, other) || is_within(other, one)
}
