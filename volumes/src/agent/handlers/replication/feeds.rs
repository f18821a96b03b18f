//! Requests that read a volume as it is stored, for a backup or a mirror.

use std::io::ErrorKind;
use std::sync::Arc;

use bytes::Bytes;
use helixfs_store::format::{OWNER_GRANT, audit_file, keys};
use helixfs_store::{off_thread, runs};
use helixfs_wire::limits::{DESCENT_POINTS, TRANSFER};
use helixfs_wire::{Error, FeedInfo, FeedKind, Point, Result, Token, VolumeKeys, op};

use crate::access::Event;
use crate::agent::Core;
use crate::agent::request::{Call, checked};
use crate::commits::in_doubt;
use crate::limits;
use crate::replication::descent;
use crate::replication::primary::feeds::Feed;
use crate::replication::primary::{extents, feeds};

/// A copy holds the volume's keys, which make every other token. So the right `a` is not enough.
pub fn require_owner(call: Call<'_>, token: &Token) -> Result<()> {
    checked::read_by_token(call, token, |_, _| match token.grant {
        OWNER_GRANT => Ok(()),
        _ => Err(Error::invalid(
            "that takes the token of the volume's owner, as a copy holds the volume's keys",
        )),
    })
}

pub async fn open(call: Call<'_>, op: &op::OpenFeed) -> Result<FeedInfo> {
    let Core { store, authority, commits, replication, .. } = &**call.core;
    require_owner(call, &op.token)?;
    feeds::current_point(store).await?;
    let mut cut = None;
    if op.kind == FeedKind::Cut {
        cut = Some(commits.take_precedence(store, call.instances(), in_doubt::require_no_transaction).await);
        store.read(in_doubt::require_no_transaction)?;
    }
    let (feed, continues) = Feed::open(store, op.since).await?;
    let point = feed.point;
    authority.audit().record(call.caller, Event::Copied { by: OWNER_GRANT });
    replication.feeds().add(call.agent, op.open, feed, cut)?;
    Ok(FeedInfo { point, continues, is_whole: true, keys: VolumeKeys(authority.secrets().encode()) })
}

pub async fn tag_backup(call: Call<'_>, op: &op::TagBackup) -> Result<Option<u64>> {
    require_owner(call, &op.token)?;
    let store = &call.core.store;
    store.ready().await?;
    // A volume that has failed is in the most need of a backup.
    Ok(store.change(descent::tag_backup).ok())
}

pub fn descent(call: Call<'_>, op: &op::GetDescent) -> Result<(u64, Vec<bool>)> {
    require_owner(call, &op.token)?;
    if op.points.len() > DESCENT_POINTS {
        return Err(Error::too_many("backups for one request"));
    }
    let store = &call.core.store;
    store.read(|index| {
        let (runs, committed) = (runs::all(index)?, store.log.committed());
        let has_passed = |&(point, tag): &(Point, Option<u64>)| {
            let recorded = tag.map(|tag| index.get(&keys::backup_tag(tag))).transpose()?.flatten();
            Ok(recorded == tag && runs.iter().any(|run| run.has(point, committed)))
        };
        Ok((index.term_state()?.descent, op.points.iter().map(has_passed).collect::<Result<_>>()?))
    })
}

pub async fn read_audit(call: Call<'_>, op: &op::ReadAudit) -> Result<Bytes> {
    require_owner(call, &op.token)?;
    let (core, name, offset) = (Arc::clone(call.core), audit_file(op.is_overflow, op.age), op.offset);
    off_thread(move || {
        let file = match core.store.log.segments.disk().open(&name) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Bytes::new()),
            file => file?,
        };
        let mut bytes = vec![0; file.length()?.saturating_sub(offset).min(TRANSFER as u64) as usize];
        file.read(offset, &mut bytes)?;
        Ok(bytes.into())
    })
    .await
}

pub fn end_cut(call: Call<'_>, op: &op::EndCut) -> Result<()> {
    call.core.replication.feeds().get(call.agent, op.open)?.end_cut()
}

pub async fn read(call: Call<'_>, op: &op::ReadFeed) -> Result<Bytes> {
    let feed = call.core.replication.feeds().get(call.agent, op.open)?;
    off_thread(move || feed.read()).await
}

pub async fn read_extents(call: Call<'_>, op: &op::ReadExtents) -> Result<Bytes> {
    require_owner(call, &op.token)?;
    let total: u64 = op.extents.iter().map(|extent| u64::from(extent.length)).sum();
    if total > TRANSFER as u64 || op.extents.len() > limits::EXTENTS_PER_READ {
        return Err(Error::invalid("the extents are more than one transfer can hold"));
    }
    let feed = op.feed.map(|open| call.core.replication.feeds().get(call.agent, open)).transpose()?;
    let (core, extents) = (Arc::clone(call.core), op.extents.clone());
    let read = off_thread(move || extents::read(&core.store, core.maintenance.healer(), &extents));
    match read.await {
        Err(_) if feed.is_some_and(|feed| feed.has_lost_data()) => Err(Error::invalid(
            "the volume's disk filled up, so it deleted old data that this copy needed; free some space and try again",
        )),
        read => read,
    }
}
